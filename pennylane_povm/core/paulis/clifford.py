"""Following Pauli symmetries through a circuit as written, at any width.

A string survives a gate that turns it into another string. Channels are taken to be noise.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cache, lru_cache

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator

from .algebra import anticommute
from .matrices import pauli_basis
from .observables import to_pauli_sums
from .stabilisers import ZERO_AMPLITUDE, Stabilisers

_MOST_TABLE_WIRES = 4  # a table takes milliseconds, and 16 times more with each wire
_MOST_VECTOR_WIRES = 20
_IDLE = (Channel, qml.Barrier, qml.GlobalPhase, qml.Identity, qml.Snapshot, qml.WireCut)


def is_idle(op: Operator) -> bool:
    """Whether it is noise, or does nothing."""
    return is_idle(op.base) if isinstance(op, qml.ops.Adjoint) else isinstance(op, _IDLE)


def stabilisers_after(operations: Sequence[Operator], wires: Sequence[Hashable]) -> Stabilisers:
    """Strings of which the circuit's noiseless state is provably an eigenvector."""
    group, touched = Stabilisers.of_zeros(len(wires)), set[int]()
    column_of = {wire: column for column, wire in enumerate(wires)}
    for op in _elementary(operations):
        if not all(wire in column_of for wire in op.wires):  # a decomposition's own work wires
            return Stabilisers.none(len(wires))
        columns = [column_of[wire] for wire in op.wires]
        if _prepares_vector(op) and touched.isdisjoint(columns):
            group = _prepared(group, op, columns)
        elif _has_table(op):
            group = _conjugated(group, np.asarray(op.matrix(), complex), columns)
        elif isinstance(op, qml.ops.Exp) and op.base.pauli_rep is not None:
            group = group.commuting_with(to_pauli_sums([op.base], wires).letters)
        else:
            group = _away_from(group, columns)
        touched.update(columns)
    return group.canonical


def _elementary(operations: Sequence[Operator]) -> Iterator[Operator]:
    for op in operations:
        is_exponential = isinstance(op, qml.ops.Exp)
        if is_idle(op) or (is_exponential and op.coeff == 0):
            continue
        if is_exponential or _prepares_vector(op) or _has_table(op) or not op.has_decomposition:
            yield op
        else:
            yield from _elementary(op.decomposition())


def _prepares_vector(op: Operator) -> bool:
    return isinstance(op, qml.StatePrep | qml.MottonenStatePreparation)


def _has_table(op: Operator) -> bool:
    return 0 < len(op.wires) <= _MOST_TABLE_WIRES and op.has_matrix


def _widened(strings: np.ndarray, columns: list[int], group: Stabilisers) -> np.ndarray:
    letters = np.zeros((len(strings), group.letters.shape[1]), np.uint8)
    letters[:, columns] = strings
    return letters


def _away_from(group: Stabilisers, columns: list[int]) -> Stabilisers:
    """The subgroup that does not act on these wires."""
    single = np.eye(len(columns), dtype=np.uint8)
    return group.commuting_with(_widened(np.vstack([single, 3 * single]), columns, group))


def _prepared(group: Stabilisers, op: Operator, columns: list[int]) -> Stabilisers:
    group, vector = _away_from(group, columns), op.data[0]
    if len(columns) > _MOST_VECTOR_WIRES:
        return group
    vector = np.ravel(vector.toarray() if hasattr(vector, "toarray") else vector)
    own = Stabilisers.of_vector(vector / np.linalg.norm(vector))
    letters = np.vstack([group.letters, _widened(own.letters, columns, group)])
    return Stabilisers(letters, np.append(group.signs, own.signs))


def _conjugated(group: Stabilisers, matrix: np.ndarray, columns: list[int]) -> Stabilisers:
    images, signs, conditions = _table(matrix.tobytes(), len(columns))
    if len(conditions):
        group = group.commuting_with(_widened(conditions, columns, group))
    letters = group.letters.copy()
    rows = letters[:, columns] @ 4 ** np.arange(len(columns))[::-1]
    letters[:, columns] = images[rows]
    return Stabilisers(letters, group.signs * signs[rows])


@lru_cache(maxsize=256)
def _table(content: bytes, wires: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The image and sign of each string under a gate, valid if it commutes with the conditions."""
    gate = np.frombuffer(content, complex).reshape(2**wires, -1)
    strings, matrices = _all_strings(wires)
    images = (gate @ matrices @ gate.conj().T).reshape(len(strings), -1)
    parts = (images @ matrices.reshape(len(strings), -1).conj().T).real / 2**wires
    survives = np.count_nonzero(np.abs(parts) > ZERO_AMPLITUDE, axis=1) == 1
    largest = np.abs(parts).argmax(axis=1)
    # The survivors are a group, so they are just what commutes with all that commutes with them.
    conditions = strings[~anticommute(strings, strings[survives]).any(axis=1)][1:]
    return strings[largest], np.sign(parts[np.arange(len(parts)), largest]), conditions


@cache
def _all_strings(wires: int) -> tuple[np.ndarray, np.ndarray]:
    strings = np.indices([4] * wires, np.uint8).reshape(wires, -1).T
    return strings, pauli_basis(wires)
