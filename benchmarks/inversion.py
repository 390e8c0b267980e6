"""The exact cost of sorted-insertion groups with each qubit's readout errors inverted.

Sorted insertion is from Crawford et al., "Efficient quantum measurement of Pauli operators in the
presence of finite sampling error". Shots are divided with knowledge of the exact variances.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.problems import Problem

_TO_Z = {
    "X": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "Y": np.array([[1, -1j], [1, 1j]]) / np.sqrt(2),
}
_PARITY = np.array([[1.0, 1.0], [1.0, -1.0]])


@dataclass(frozen=True)
class Costs:
    """Shots × variance of the measurement, and of two kinds of calibration."""

    sampling: float
    even: float  # all qubits in |0⟩, then all in |1⟩, equally often
    chosen: float  # each qubit's two states as often as is best

    def total(self, calibration: float) -> float:
        """The cost at the best division of shots."""
        return (np.sqrt(self.sampling) + np.sqrt(calibration)) ** 2


def inversion_costs(problem: Problem, flip: float) -> Costs:
    """The costs if every bit flips with this chance."""
    wires, gain = len(problem.wires), 1 - 2 * flip
    state = problem.solution[0].reshape([2] * wires)
    flips = np.array([[1 - flip, flip], [flip, 1 - flip]])
    spread, slopes = 0.0, np.zeros((wires, 2))
    for basis, coefficients in _groups(problem):
        turned = _apply(state, {w: _TO_Z[letter] for w, letter in basis.items() if letter != "Z"})
        chances = np.abs(turned) ** 2
        read = _apply(chances, dict.fromkeys(range(wires), flips))
        values = _apply(coefficients, dict.fromkeys(range(wires), _PARITY / [1, gain]))
        spread += np.sqrt(np.sum(read * (values - np.sum(read * values)) ** 2))
        parities = _apply(chances, dict.fromkeys(range(wires), _PARITY))
        for wire in basis:
            # A bit z is read as (z − P(0|1) + P(1|0)) / (1 − P(0|1) − P(1|0)).
            terms = coefficients.take(1, wire)
            without, whole = (np.sum(terms * parities.take(bit, wire)) for bit in (0, 1))
            slopes[wire] += np.array([whole + without, whole - without]) / gain
    errors = np.abs(slopes) * np.sqrt(flip * (1 - flip))
    return Costs(spread**2, 2 * np.sum(errors**2), np.sum(errors.sum(axis=1) ** 2))


def _groups(problem: Problem) -> Iterator[tuple[dict, np.ndarray]]:
    """Each group's letters, and its coefficients indexed by which wires a term acts on."""
    terms = [(word, c.real) for word, c in problem.hamiltonian.pauli_rep.items() if word]
    groups: list[tuple[dict, list]] = []
    for word, coefficient in sorted(terms, key=lambda term: -abs(term[1])):
        fitting = (g for g in groups if all(g[0].get(w, p) == p for w, p in word.items()))
        if (group := next(fitting, None)) is None:
            groups.append(group := ({}, []))
        group[0].update(word)
        group[1].append((word, coefficient))
    for basis, members in groups:
        coefficients = np.zeros([2] * len(problem.wires))
        for word, coefficient in members:
            coefficients[tuple(int(wire in word) for wire in problem.wires)] = coefficient
        yield basis, coefficients


def _apply(tensor: np.ndarray, matrices: dict[int, np.ndarray]) -> np.ndarray:
    for axis, matrix in matrices.items():
        tensor = np.moveaxis(np.tensordot(matrix, tensor, (1, axis)), 0, axis)
    return tensor
