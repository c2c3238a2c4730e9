"""The Monte Carlo test, and the studies that are built on it. Start with `method.py`."""
