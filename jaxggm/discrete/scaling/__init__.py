"""Proportional fitting itself: on a junction tree's tables, or on rows."""
