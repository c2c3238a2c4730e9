"""Evaluate PyTensor graphs and their gradients on batches of draws and datasets."""
