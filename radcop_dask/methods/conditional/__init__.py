"""The conditional method: each cell given the radar, the theta maps and the same step's gauges."""
