"""The HTML report.

`evidence` gathers its inputs, `verdict`, `choice`, `extremes` and `sections` build its sections
from the elements in `panels`, and `page` renders them.
"""
