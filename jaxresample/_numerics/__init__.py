"""Exact arithmetic, random bits, input checks, and all that works around XLA."""
