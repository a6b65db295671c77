"""Many fits of resampled rows."""
