"""`python -m radcop_dask` is the `radcop` command."""

import sys

from radcop_dask.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
