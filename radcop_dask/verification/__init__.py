"""Scoring corrections at held-out gauges, and any cube at rain thresholds."""
