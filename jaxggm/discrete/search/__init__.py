"""The search for a graphical model of a table."""
