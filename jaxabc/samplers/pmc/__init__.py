"""Population Monte Carlo. Start at `algorithm.py`."""
