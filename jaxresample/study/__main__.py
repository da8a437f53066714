"""The entry point of ``python -m jaxresample.study``."""

from jaxresample.study._command import main

if __name__ == "__main__":
    main()
