"""Section 3 of Murray, Lee and Jacob (2016), run on this device.

The interface is the command ``python -m jaxresample.study`` and the files it writes.
"""
