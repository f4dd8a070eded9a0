"""Held-out scores of the matched estimator, and of the conditional method without gauges."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import radcop_dask as rc
from benchmarks import cases
from benchmarks.output_step import WET, at_gauges, corrected, errors, held_out, on_grid

WITHOUT_GAUGES = "conditional-without-gauges"


def frequencies(observed: xr.DataArray, estimate: xr.DataArray) -> dict[str, float]:
    """Return the estimate's wet steps, heavy steps and volume, as shares of the gauges'."""
    is_valid = (observed + estimate).notnull().values
    rain, found = observed.values[is_valid], estimate.values[is_valid]
    heavy = np.quantile(rain[rain >= WET], 0.95)
    return {
        "wet": (found >= WET).sum() / (rain >= WET).sum(),
        "heavy": (found > heavy).sum() / (rain > heavy).sum(),
        "volume": found.sum() / rain.sum(),
    }


def pooled_rmse(validation: rc.Validation) -> pd.Series:
    """Return each method's RMSE over all gauges."""
    return validation.scores.query("station == 'all'").set_index("method")["rmse"]


def own_cells(radar: xr.DataArray, gauges: xr.DataArray, estimator: str) -> float:
    """Return the median share of a heavy gauge value that its own cell gets, with all gauges."""
    gauges = on_grid(radar, gauges)
    cube = rc.correct(radar, rc.fit(radar, gauges), gauges=gauges, estimator=estimator)
    heavy = gauges.where(gauges > gauges.where(gauges >= WET).quantile(0.95))
    return float((at_gauges(cube["precipitation"], gauges) / heavy).median())


def with_means(table: pd.DataFrame, *unsigned: str) -> pd.DataFrame:
    """Add the geometric mean. That of the `unsigned` columns counts 0.8 as it does 1.25."""
    logs = np.log(table)
    logs[list(unsigned)] = logs[list(unsigned)].abs()
    return pd.concat([table, np.exp(logs.mean()).to_frame("geometric mean").T]).round(3)


def matched(data: Path) -> None:
    """Compare the two estimators of the conditional method."""
    inputs = {name: read(data / name) for name, read in cases.ALL_CASES.items()}
    for estimator in ("mean", "matched"):
        rows = {}
        for name, (radar, gauges) in inputs.items():
            found = rc.validate(
                radar, gauges, method="conditional", estimator=estimator, bootstrap=0
            )
            rows[name] = frequencies(
                found.predictions["observed"], found.predictions["conditional"]
            )
            rmse = pooled_rmse(found)
            rows[name]["rmse over raw"] = rmse["conditional"] / rmse["raw"]
            rows[name]["own cell"] = own_cells(radar, gauges, estimator)
        print(f"{estimator}\n{with_means(pd.DataFrame(rows).T, 'wet', 'heavy', 'volume')}")


def short_peaks(data: Path) -> None:
    """Score openmrg's 5-minute values from hourly gauges, by their frequencies."""
    radar = rc.open_radar(data / "openmrg" / "openmrg_rad_8d.nc").persist()
    hourly = cases.openmrg(data / "openmrg")[1]
    truth = rc.open_gauges(data / "openmrg" / "openmrg_municp_gauge_8d.nc", step="5min")
    found = {
        estimator: held_out(corrected(radar, "5min", estimator=estimator), [hourly], truth)
        for estimator in ("mean", "matched")
    }
    raw = at_gauges(radar, truth)
    table = pd.DataFrame({n: frequencies(truth, e) for n, e in {"raw": raw, **found}.items()}).T
    table["largest"] = [
        float((e.max("time") / truth.max("time")).median()) for e in (raw, *found.values())
    ]
    print(f"openmrg, 5 minutes\n{table.join(errors(truth, raw, **found)['rmse']).round(3)}")


def without_gauges(data: Path) -> None:
    """Give the volume bias and the RMSE, within the record and on its second half."""
    methods, tables = ["maximum-theta", "multiple-theta", WITHOUT_GAUGES], {}
    for name, read in cases.CASES.items():
        radar, gauges = read(data / name)
        for period, end in (("whole record", None), ("later half", cases.halfway(gauges))):
            found = rc.validate(radar, gauges, method=methods, calibration_end=end, bootstrap=0)
            pooled = found.scores.query("station == 'all'").set_index("method")
            by_gauge = found.scores.query("station != 'all'").set_index("method")["volume_bias"]
            tables[period, name] = pd.DataFrame(
                {
                    "all gauges": pooled["volume_bias"],
                    "median gauge, unsigned": by_gauge.abs().groupby("method").median(),
                    "rmse over raw": pooled["rmse"] / pooled.loc["raw", "rmse"],
                }
            )
    print(f"without gauges\n{pd.concat(tables).round(3).to_string()}")


def matched_without_gauges(data: Path) -> None:
    """Give the matched estimator's frequencies within the record."""
    rows = {}
    for name, read in cases.ALL_CASES.items():
        found = rc.validate(
            *read(data / name), method=WITHOUT_GAUGES, estimator="matched", bootstrap=0
        ).predictions
        rows[name] = frequencies(found["observed"], found[WITHOUT_GAUGES])
    print(f"matched, without gauges\n{pd.DataFrame(rows).T.round(3)}")


if __name__ == "__main__":
    cases.run_parts(__doc__, matched, short_peaks, without_gauges, matched_without_gauges)
