"""The paper's evaluation on the Berlin fields: by rank, by time lag, and by copula.

python -m benchmarks.downscaling_paper ../shared/data
"""

import argparse
from pathlib import Path

import radcop_dask as rc
from benchmarks.downscaling_skill import berlin
from radcop_dask.methods.theta.copulas import COPULAS

FACTOR = 8


def main() -> None:
    """Print the mean earth mover's distances in mm."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    for name, training, later in berlin(parser.parse_args().data):
        model = rc.fit_downscaling(training, factor=FACTOR)
        table = rc.validate_downscaling(later, model).query("lag == 'all' or decile == 'all'")
        print(name, model, table.to_string(index=False, float_format="{:.3g}".format), sep="\n")
        for copula in COPULAS:
            model = rc.fit_downscaling(training, factor=FACTOR, copula=copula)
            scores = rc.validate_downscaling(later, model, lags=[]).iloc[0]
            print(f"{copula}: {scores['pooled']:.3g}, member {scores['member']:.3g}", flush=True)


if __name__ == "__main__":
    main()
