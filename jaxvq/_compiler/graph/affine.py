"""Indices as sums of multiples of symbols, so that two ways to reach an entry compare equal."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Union

Place = Union[int, "Affine"]
"""A position along one axis."""
Index = tuple[Place, ...]
Shape = tuple[int, ...]


class Affine:
    """offset + Σ stride·symbol, with at least one term. Without any, a place is a plain int."""

    __slots__ = ("_hash", "offset", "terms")

    def __init__(self, terms: dict[Any, int], offset: int = 0) -> None:
        self.terms, self.offset = terms, offset
        self._hash = hash((frozenset(terms.items()), offset))

    def __add__(self, other: Place) -> Place:
        if not isinstance(other, Affine):
            return Affine(self.terms, self.offset + int(other)) if other else self
        terms = self.terms | {s: self.terms.get(s, 0) + k for s, k in other.terms.items()}
        terms = {name: stride for name, stride in terms.items() if stride}
        offset = self.offset + other.offset
        return Affine(terms, offset) if terms else offset

    def __mul__(self, factor: int) -> Place:
        factor = int(factor)
        if factor in (0, 1):
            return self if factor else 0
        return Affine({s: k * factor for s, k in self.terms.items()}, self.offset * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Affine):
            return False
        return self.offset == other.offset and self.terms == other.terms

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"Affine({self.terms}, {self.offset})"


def symbol(name: Hashable) -> Affine:
    return Affine({name: 1})


def identity(shape: Shape) -> Index:
    """The index whose symbols are the axes' own numbers. Maps between arrays are written in it."""
    return tuple(0 if size == 1 else symbol(axis) for axis, size in enumerate(shape))


def substitute(mapping: Iterable[Place], index: Sequence[Place]) -> Index:
    """Where `mapping` sends `index`."""
    return tuple(
        sum((index[axis] * stride for axis, stride in place.terms.items()), place.offset)
        if isinstance(place, Affine)
        else int(place)
        for place in mapping
    )


def symbols(index: Iterable[Place]) -> set[Any]:
    return {name for place in index if isinstance(place, Affine) for name in place.terms}


def flatten(index: Sequence[Place], shape: Shape) -> Place:
    """The position in row-major order."""
    return sum((place * math.prod(shape[axis + 1 :]) for axis, place in enumerate(index)), 0)


def split_axes(old: Shape, new: Shape) -> Index | None:
    """The map of a reshape that only splits axes. One that merges axes has no affine map."""
    index, mapping, first = identity(new), [], 0
    for size in old:
        last = first
        while math.prod(new[first:last]) < size:
            last += 1
        if math.prod(new[first:last]) != size:
            return None
        mapping.append(flatten(index[first:last], new[first:last]))
        first = last
    return tuple(mapping)
