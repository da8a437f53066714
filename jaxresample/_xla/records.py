"""Result types that can cross the boundary of an exported function."""

from typing import TypeVar

import jax

T = TypeVar("T", bound=type)


def exportable(record: T) -> T:
    """Lets ``jax.export`` serialise functions that take or return this NamedTuple."""
    name = f"jaxresample.{record.__name__}"
    jax.export.register_namedtuple_serialization(record, serialized_name=name)
    return record
