"""The options of the filter, each a piece that `loop.py` calls."""
