"""The symmetries that a circuit provably keeps, which its record holds for later mitigation."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..paulis.circuit import Circuit, fixed_angles
from ..paulis.conserved import Conserved, find_conserved

Source = Callable[[], Conserved | None] | Conserved | None


class SymmetryProof:
    """What some circuits all conserve, worked out only if someone asks."""

    def __init__(self, *sources: Source) -> None:
        self._sources = sources

    @classmethod
    def of(cls, circuit: Circuit, fixed: np.ndarray | None = None) -> "SymmetryProof":
        """That of one circuit, at all values of the angles that are not `fixed`."""
        return cls(partial(_conserved, circuit, fixed))

    def __reduce__(self) -> tuple[Any, ...]:
        return SymmetryProof, (self.if_possible(),)

    def __and__(self, other: "SymmetryProof") -> "SymmetryProof":
        return SymmetryProof(*dict.fromkeys([*self._sources, *other._sources]))

    @cached_property
    def conserved(self) -> Conserved | None:
        """None if a circuit is unknown, or if they differ."""
        first, *others = (source() if callable(source) else source for source in self._sources)
        return first if all(_content(other) == _content(first) for other in others) else None

    def if_possible(self) -> Conserved | None:
        """As `conserved`, but a gate that defeats the proof must not keep data from being saved."""
        try:
            return self.conserved
        except Exception:
            return None


def _content(conserved: Conserved | None) -> tuple[Any, ...]:
    if conserved is None:
        return ()
    group = conserved.stabilisers
    return group.letters.tolist(), group.signs.tolist(), conserved.numbers


def _conserved(circuit: Circuit, fixed: np.ndarray | None) -> Conserved | None:
    if fixed is not None:
        return find_conserved(circuit, fixed)
    if circuit.was_overwritten:
        return None
    return find_conserved(circuit, fixed_angles(circuit.angles))
