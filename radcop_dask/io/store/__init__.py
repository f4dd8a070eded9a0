"""Our Zarr stores, written so that a crash loses nothing and the same call resumes."""
