"""The two names that `tests/compatibility` imports. Those tests never change."""

from radcop_dask.verification.validation import open_predictions
from radcop_dask.verification.validation import score_predictions as judge

__all__ = ["judge", "open_predictions"]
