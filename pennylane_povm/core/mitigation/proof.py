"""What a record knows of its circuit, so that it can be mitigated later."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..paulis.circuit import Circuit, fixed_angles
from ..paulis.conserved import Conserved, find_conserved
from .reference import Reference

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


@dataclass(frozen=True, eq=False)
class Origin:
    """The symmetries that a record's circuit keeps, and the reference measured beside it."""

    proof: SymmetryProof
    reference: Reference | None = None

    @classmethod
    def unknown(cls) -> "Origin":
        """That of data from elsewhere."""
        return cls(SymmetryProof(None))

    def __and__(self, other: "Origin") -> "Origin":
        """What holds for the data of both."""
        mine, theirs = self.reference, other.reference
        same = (
            mine and theirs and np.array_equal(mine.rounds[0].outcomes, theirs.rounds[0].outcomes)
        )
        return Origin(self.proof & other.proof, mine if same else None)

    def with_detector(self, detector: Any) -> "Origin":
        """With the reference read under another calibration."""
        if self.reference is None:
            return self
        rounds = [replace(measured, detector=detector) for measured in self.reference.rounds]
        return Origin(self.proof, Reference(self.reference.state, rounds))


def _content(conserved: Conserved | None) -> tuple[Any, ...]:
    if conserved is None:
        return ()
    group = conserved.stabilisers
    return group.letters.tolist(), group.signs.tolist(), conserved.numbers


def _conserved(circuit: Circuit, fixed: np.ndarray | None) -> Conserved | None:
    if fixed is not None:
        return find_conserved(circuit, fixed)
    return (
        None if circuit.was_overwritten else find_conserved(circuit, fixed_angles(circuit.angles))
    )
