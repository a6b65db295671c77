"""Text, HTML, warnings, progress and plots, from plain values."""
