"""Gaussian models for analysts: the fitted model, and what is done with it."""
