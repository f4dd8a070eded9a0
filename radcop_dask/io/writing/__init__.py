"""Writing stores so that a crash loses nothing, and the same call goes on."""
