"""Speed of the ARMA-GARCH filter against arch's AR-GARCH, on one core."""

import itertools

import numpy as np
from arch import arch_model

import radcop_dask as rc
from benchmarks.measure import median_seconds
from radcop_dask.methods.theta.prefilter import fit_arma_garch
from radcop_dask.numerics.wet import wet_series


def compare(repeats: int = 5) -> dict[str, float]:
    """Time both on the same wet series, radar and gauge, of the synthetic archive."""
    archive = rc.synthetic_archive(shape=(30, 30), stations=15)
    cells = archive.radar[:, ::6, ::6].values.reshape(archive.radar.sizes["time"], -1)
    samples = wet_series(np.hstack([cells, archive.gauges.values]).T, 0.1).samples
    series = [samples.values[start:stop] for start, stop in itertools.pairwise(samples.offsets)]

    def reference() -> None:
        for values in series:
            arch_model(values, mean="AR", lags=1, rescale=False).fit(disp="off", show_warning=False)

    jobs = {"arch": reference, "radcop": lambda: fit_arma_garch(samples)}
    median_seconds(jobs, 1)  # Compiles the kernels, or loads them.
    seconds = median_seconds(jobs, repeats)
    return {
        "series": len(series),
        "mean_length": len(samples.values) / len(series),
        "failed": int(fit_arma_garch(samples).failed.sum()),
        "arch_microseconds": 1e6 * seconds["arch"] / len(series),
        "radcop_microseconds": 1e6 * seconds["radcop"] / len(series),
        "speedup": seconds["arch"] / seconds["radcop"],
    }


def main() -> None:
    """Print the times per series and their ratio."""
    for name, value in compare().items():
        print(f"{name.replace('_', ' ')}: {value:.0f}")


if __name__ == "__main__":
    main()
