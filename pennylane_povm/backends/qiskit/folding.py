"""Recognising circuits that `qml.noise.fold_global` made, so that no compiler undoes the folds.

A fold appends V† V to a circuit U, where V is the end of U or all of it. Gates are compared without
their angles, since a gradient shifts an angle in one copy only.
"""

from collections.abc import Sequence
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator, StatePrepBase


class Fold(NamedTuple):
    """Undo one copy of the circuit and apply another. They differ at most in their last gates."""

    undone: list[Operator]
    redone: list[Operator]
    share: float  # of the circuit's noise that is to occur twice more


def split_folds(operations: Sequence[Operator]) -> tuple[list[Operator], list[Fold]]:
    """The circuit before it was folded, and its folds; there are none in any other circuit."""
    gates = list(operations)
    for length in range(1, len(gates)):
        if _undoes(gates[length], gates[length - 1]) and (
            folds := _folds(gates[:length], gates[length:])
        ):
            return gates[:length], folds
    return gates, []


def _folds(base: list[Operator], rest: list[Operator]) -> list[Fold]:
    """The folds of `base` that `rest` consists of, or none if it holds anything else."""
    # mitigate_with_zne leaves the state preparation out of its folds, and out of its scale.
    prepared = next((n for n, g in enumerate(base) if not isinstance(g, StatePrepBase)), 0)
    folds = []
    while rest:
        mirrored = [_undoes(*pair) for pair in zip(rest, reversed(base), strict=False)]
        count = [*mirrored, False].index(False)
        kept, end = base[: len(base) - count], base[len(base) - count :]
        backward, forward, rest = rest[:count], rest[count : 2 * count], rest[2 * count :]
        if not count or len(forward) < count or not all(map(_is_like, forward, end)):
            return []
        undone = [getattr(gate, "base", gate) for gate in reversed(backward)]
        folds.append(Fold(kept + undone, kept + forward, min(count / (len(base) - prepared), 1)))
    return folds


def _undoes(gate: Operator, earlier: Operator) -> bool:
    if isinstance(gate, qml.Barrier):
        return _is_like(gate, earlier)
    return isinstance(gate, qml.ops.Adjoint) and _is_like(gate.base, earlier)


def _is_like(gate: Operator, other: Operator) -> bool:
    return gate.name == other.name and gate.wires == other.wires
