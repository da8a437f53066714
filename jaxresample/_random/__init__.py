"""Counter-based random bits and keys."""
