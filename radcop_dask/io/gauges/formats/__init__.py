"""One module for each format of gauge files. `registry.py` lists them."""
