"""Result types that can cross the boundary of an exported function."""

import dataclasses
import sys
from typing import TypeVar, dataclass_transform

import jax

T = TypeVar("T", bound=type)


def exportable(record: T, name: str | None = None) -> T:
    """Lets ``jax.export`` serialise functions that take or return this NamedTuple."""
    name = f"jaxresample.{name or record.__name__}"
    jax.export.register_namedtuple_serialization(record, serialized_name=name)
    return record


@dataclass_transform(frozen_default=True)
def record(cls: T) -> T:
    """Makes a frozen dataclass that is a pytree and can be exported.

    Nobody can unpack it, so unlike a NamedTuple it may gain fields in a later release.
    """
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxresample.{cls.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
        # An older export has fewer fields, and the rest take their defaults.
        from_children=lambda _, children: cls(*children),
    )
    return cls


def publish(module: str) -> None:
    """Gives each class of ours that a public module imports its name in that module.

    Pickles and messages then name no file of ours, so the files are free to move.
    """
    for name, value in vars(sys.modules[module]).items():
        home = value.__module__ if isinstance(value, type) else ""
        if home.startswith("jaxresample.") and "._" in home:
            value.__module__, value.__qualname__ = module, name
