"""Render stored results with arviz-plots."""
