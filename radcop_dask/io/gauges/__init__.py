"""Gauge files of every format, as one table.

`opening` drives the work. A reader in `formats` yields a file's tables or datasets, `from_tables`
and `from_datasets` turn those into `records` and `positions`, and `merging` joins the records.
"""
