"""Degrees of freedom, tests and residuals of a fitted table."""
