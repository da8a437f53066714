"""Arithmetic on weights, exact wherever a draw depends on it."""
