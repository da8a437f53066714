"""Counting what the programs compiled for a GPU would do, with no GPU."""
