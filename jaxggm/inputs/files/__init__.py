"""Readers of data, matrix and graph files."""
