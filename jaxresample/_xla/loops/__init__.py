"""Loops, each kind in the shape that XLA runs fastest on the platform."""
