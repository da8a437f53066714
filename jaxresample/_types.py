"""Names for the values that pass between users and the library.

Python's types cannot describe a pytree's structure, so most of these only tell a reader
what the value is.
"""

from typing import Any, TypeAlias

from jax import Array

# Arrays, nested in any containers that JAX knows.
PyTree: TypeAlias = Any
# The state of one particle.
Particle: TypeAlias = PyTree
# A population: each leaf has the particle axis first.
Particles: TypeAlias = PyTree
# The data of one time step. A row is always a time.
Row: TypeAlias = PyTree
# Many rows: each leaf has the time axis first.
Data: TypeAlias = PyTree
# States along time: each leaf has the time axis first.
Paths: TypeAlias = PyTree
# One PRNG key.
Key: TypeAlias = Array
# An argument as the user gave it, before any check: a list, a table, an array, a mistake.
Unchecked: TypeAlias = Any
# Checked numbers: a JAX array, or a NumPy one that is still on the host at full precision.
Numbers: TypeAlias = Any
# What was taken out of log-weights so that float32 can hold them.
Offset: TypeAlias = Array | float
