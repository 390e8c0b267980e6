"""Following Pauli symmetries through a circuit as written, at any width.

A string survives a gate that turns it into another string.
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from .algebra import anticommute
from .circuit import Circuit, Gate, Preparation, Rotation, Unitary
from .matrices import all_strings
from .propagation import transfer_matrix
from .stabilisers import ZERO_AMPLITUDE, Stabilisers


def stabilisers_after(circuit: Circuit) -> Stabilisers:
    """Strings of which the circuit's noiseless state is provably an eigenvector."""
    return stabilisers_from(circuit.gates(), len(circuit.wires))


def stabilisers_from(gates: Iterable[Gate], wires: int) -> Stabilisers:
    """The same for these gates, applied to |0…0⟩."""
    group, touched = Stabilisers.of_zeros(wires), set[int]()
    for gate in gates:
        if isinstance(gate, Preparation) and touched.isdisjoint(gate.columns):
            group = _prepared(group, *gate)
        elif isinstance(gate, Unitary):
            group = _conjugated(group, gate.matrix, gate.columns)
        elif isinstance(gate, Rotation):
            group = group.commuting_with(gate.strings)
        else:
            group = _away_from(group, gate.columns)
        touched.update(gate.columns)
    return group.canonical


def _widened(strings: np.ndarray, columns: list[int], group: Stabilisers) -> np.ndarray:
    letters = np.zeros((len(strings), group.letters.shape[1]), np.uint8)
    letters[:, columns] = strings
    return letters


def _away_from(group: Stabilisers, columns: list[int]) -> Stabilisers:
    """The subgroup that does not act on these wires."""
    single = np.eye(len(columns), dtype=np.uint8)
    return group.commuting_with(_widened(np.vstack([single, 3 * single]), columns, group))


def _prepared(group: Stabilisers, columns: list[int], vector: np.ndarray) -> Stabilisers:
    group = _away_from(group, columns)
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
    strings = all_strings(wires)
    parts = transfer_matrix(content, wires).toarray()
    survives = np.count_nonzero(np.abs(parts) > ZERO_AMPLITUDE, axis=1) == 1
    largest = np.abs(parts).argmax(axis=1)
    # The survivors are a group, so they are just what commutes with all that commutes with them.
    conditions = strings[~anticommute(strings, strings[survives]).any(axis=1)][1:]
    return strings[largest], np.sign(parts[np.arange(len(parts)), largest]), conditions
