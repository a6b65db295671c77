"""Spearman's and polychoric correlations, under any weights on the rows."""
