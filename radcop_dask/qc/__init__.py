"""Quality control: what is removed from gauges and radar, and what is only advised."""
