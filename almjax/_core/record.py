"""Immutable, typed records that are pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the compiled program, not one of its inputs."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def record(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree."""
    cls = dataclasses.dataclass(frozen=True, repr=cls.__repr__ is object.__repr__)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, k) for k in traced], tuple(getattr(self, k) for k in fixed)

    def flatten_with_keys(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, constants = flatten(self)
        return list(zip(map(jax.tree_util.GetAttrKey, traced), children, strict=True)), constants

    def unflatten(constants: Any, children: Any) -> T:
        # JAX rebuilds pytrees around placeholders, which `__post_init__` must not see.
        self = object.__new__(cls)
        self.__dict__.update(zip(fixed + traced, (*constants, *children), strict=True))
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def exportable(cls: type, name: str) -> None:
    """Let `jax.export` store a record with no static fields. Stored programs hold its `name`."""
    jax.export.register_pytree_node_serialization(
        cls, serialized_name=name, serialize_auxdata=lambda _: b"", deserialize_auxdata=lambda _: ()
    )
