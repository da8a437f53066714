"""The options of the filter. Each is one file, which wraps a part of `core.py`."""
