"""Fit a batch of datasets. `selection.py` chooses the engines."""
