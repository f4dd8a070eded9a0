"""One module for each format of gauge files. `table.py` lists them."""
