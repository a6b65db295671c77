"""Rows with missing values: the likelihood of what was observed, and its maximum."""
