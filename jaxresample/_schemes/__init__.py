"""The resampling schemes: one scheme, or one close family, a file."""
