"""Standard errors and tests of a fitted model."""
