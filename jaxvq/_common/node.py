"""The base of every immutable object that crosses a JAX transformation."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax


@dataclass_transform(frozen_default=True)
class Node:
    """Subclasses become frozen dataclasses and pytrees.

    Strings and the fields named in `_static` belong to the structure; the rest are children.
    JAX rebuilds pytrees around placeholders, so rebuilding skips the checks in `__post_init__`.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def _flatten(self) -> tuple[list[Any], Any]:
        names, children, static = [], [], []
        for name, value in sorted(vars(self).items()):
            if name in self._static or isinstance(value, str):
                static.append((name, value))
            else:
                names.append(name)
                children.append(value)
        return children, (tuple(names), tuple(static))

    def _flatten_with_keys(self) -> tuple[list[Any], Any]:
        children, (names, static) = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, names)
        return list(zip(keys, children, strict=True)), (names, static)

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        names, static = structure
        node = object.__new__(cls)
        vars(node).update(zip(names, children, strict=True))
        vars(node).update(static)
        return node

    def _replace(self, **changes: Any) -> Self:
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node
