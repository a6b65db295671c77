"""Fits whose precision is a sum of known matrices."""
