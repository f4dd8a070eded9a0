"""Gauge files of every format, as one table.

`opening` drives the work. A reader in `formats` yields a file's tables or datasets, `from_tables`
and `from_datasets` turn those into `records` and `positions`, and `merging` joins the records.

A table's `header` is found first, and then its `layout`, its `preamble` and its entry in
`producers`. `readings` collects its rows, and hands those that are not one for each step to
`periods`, `irregular` and `rain_days`.
"""
