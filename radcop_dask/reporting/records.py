"""The sections that keep a record: what quality control found, and the settings."""

import numpy as np

from radcop_dask.errors import listed
from radcop_dask.io.steps import describe_period
from radcop_dask.methods.model import settings_of
from radcop_dask.prepare.quality.findings import by_test
from radcop_dask.reporting.evidence import Evidence
from radcop_dask.reporting.panels import Section, Table

_MOST_FINDINGS = 500


def findings_section(evidence: Evidence) -> Section:
    """Sum the findings up by test, and list the largest."""
    findings, title = evidence.model.findings, "Quality control"
    if not settings_of(evidence.model).qc:
        return Section(title, "It was turned off.")
    if findings.empty:
        return Section(title, "It found nothing.")
    tests = [
        [test, f"{count:,}", listed(stations), explanation]
        for test, count, stations, explanation in by_test(findings)
    ]
    rows = [
        [
            row.station,
            row.test,
            f"{row.count:,}",
            f"{row.first:%Y-%m-%d %H:%M}",
            f"{row.last:%Y-%m-%d %H:%M}",
        ]
        for row in findings.nlargest(_MOST_FINDINGS, "count").itertuples()
    ]
    summary = f"All {len(rows):,} findings"
    if len(rows) < len(findings):
        summary = f"The largest {len(rows)} of {len(findings):,}; radcop check -o writes them all"
    return Section(
        title,
        "What the fit left out, or treated apart.",
        tables=[
            Table(["test", "count", "where", "meaning"], tests, text_columns=(0, 2, 3)),
            Table(["station", "test", "count", "first", "last"], rows, summary, (0, 1)),
        ],
    )


def settings_section(evidence: Evidence) -> Section:
    """List the data's extent and every option."""
    model, (rows, columns) = evidence.model.dataset, evidence.raw.shape[1:]
    shown = f"; maps show one row and column in {evidence.stride}" if evidence.stride > 1 else ""
    facts = {
        "grid": f"{rows} x {columns} cells{shown}",
        "gauges": f"{model.sizes['station']:,}",
        "corrected": describe_period(evidence.raw),
        "fitted on": "{calibration_start:.16} to {calibration_end:.16} UTC".format(**model.attrs),
        "scored on": describe_period(evidence.validation.predictions),
        "folds": str(len(np.unique(evidence.validation.predictions["fold"]))),
        "fitted by": f"radcop_dask {model.attrs['radcop_version']}",
    }
    options = {name: spelled(value) for name, value in evidence.settings.items()}
    tables = [
        Table([heading, ""], list(entries.items()), text_columns=(0, 1))
        for heading, entries in (("data", facts), ("option", options))
    ]
    return Section("Settings", "", tables=tables)


def spelled(value: object) -> str:
    """Write an option's value for a reader."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, list):
        return ", ".join(map(str, value)) or "none"
    return "none" if value is None else str(value)
