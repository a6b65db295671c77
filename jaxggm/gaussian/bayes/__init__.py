"""The posterior of the precision under a G-Wishart prior."""
