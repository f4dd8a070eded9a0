"""Tables that show how well the statistical model suits an archive."""

from radcop_dask.verify.diagnostics.diagnosis import Diagnosis, diagnose

__all__ = ["Diagnosis", "diagnose"]
