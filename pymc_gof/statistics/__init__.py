"""PIT values, residuals, test statistics and multiple testing."""
