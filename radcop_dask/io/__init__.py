"""Reading radar and gauges into their normal form, and writing stores and files."""
