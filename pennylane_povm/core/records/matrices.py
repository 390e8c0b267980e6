"""Reduced density matrices, of qubits and of fermions, as lists of Hermitian observables."""

from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np

from .. import limits
from ..checks import warn
from ..estimation.statistics import Statistics
from ..paulis.fermions import annihilators
from ..paulis.matrices import PAULIS, all_strings
from ..paulis.sums import PauliSums, multiply_strings

Operators = tuple[np.ndarray, np.ndarray]  # strings (operators, terms, wires) and coefficients


@dataclass(frozen=True, eq=False)
class MatrixResult:
    """An unbiased estimate of a complex array. A density matrix may have negative eigenvalues.

    Attributes:
        value: the array, which `np.asarray` also gives.
        stderr: the root-mean-square error of each entry.
    """

    value: np.ndarray
    stderr: np.ndarray

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype, copy=copy)


@dataclass(frozen=True)
class Subsystem:
    """Some wires of a record, in the order that a matrix is to have them.

    Attributes:
        estimate: takes observables on the `measured` wires, and whether to give covariances.
        idle: the wires that the circuit is known to have left in |0⟩.
    """

    wires: Sequence[Hashable]
    estimate: Callable[[PauliSums, bool], Statistics]
    measured: Sequence[Hashable]
    idle: Container[Hashable]

    def sums(self, letters: np.ndarray, coefficients: np.ndarray) -> PauliSums:
        """Real `Operators` on these wires, as observables on the measured ones."""
        placed = np.zeros((*coefficients.shape, len(self.measured)), np.uint8)
        for wire, column in zip(self.wires, np.moveaxis(letters, -1, 0), strict=True):
            if wire in self.measured:
                placed[..., self.measured.index(wire)] = column
            elif wire in self.idle:
                coefficients = coefficients * np.isin(column, (0, 3))
            else:
                raise ValueError(f"Wire {wire!r} is not among the measured {list(self.measured)}.")
        owners = np.nonzero(kept := coefficients != 0)[0]
        return PauliSums.from_terms(placed[kept], coefficients[kept], owners, len(coefficients))


def density_matrix(part: Subsystem) -> MatrixResult:
    """ρ = Σ_P ⟨P⟩ P / 2^n, with the first wire as the highest bit."""
    count = len(part.wires)
    limits.require(count, limits.DENSITY_WIRES, "wires in a density matrix", "Ask for fewer.")
    strings = all_strings(count)
    statistics = part.estimate(part.sums(strings[:, None], np.ones((len(strings), 1))), True)

    def to_entries(array: np.ndarray) -> np.ndarray:
        """Turn the first axis from Pauli words into flattened matrix entries."""
        array = array.reshape(*[4] * count, -1)
        for _ in range(count):
            array = np.tensordot(array, PAULIS / 2, axes=(0, 0))
        order = [*range(1, 2 * count + 1, 2), *range(2, 2 * count + 1, 2), 0]
        return array.transpose(order).reshape(4**count, -1)

    variances = np.diag(to_entries(to_entries(statistics.total_covariance()).conj().T)).real
    shape = (2**count, 2**count)
    value = to_entries(statistics.value).reshape(shape)
    return MatrixResult(value, np.sqrt(np.maximum(variances, 0)).reshape(shape))


def one_particle(part: Subsystem, mapping: str) -> MatrixResult:
    """γ[p, q] = ⟨a†_p a_q⟩."""
    return _overlaps(part, annihilators(mapping, len(part.wires)))


def two_particle(part: Subsystem, mapping: str) -> MatrixResult:
    """Γ[p, q, r, s] = ⟨a†_p a†_q a_r a_s⟩."""
    modes = annihilators(mapping, count := len(part.wires))
    pairs = list(combinations(range(count), 2))
    terms = 8 * len(pairs) ** 2
    limits.require(terms * count, limits.LETTERS, "Pauli terms × wires", "Name fewer in wires=.")
    if not pairs:
        raise ValueError("A two-particle matrix needs two modes or more.")
    inner = _overlaps(part, _products(modes, modes, *np.transpose(pairs)))
    index, sign = np.zeros((count, count), int), np.zeros((count, count))
    for position, (r, s) in enumerate(pairs):
        index[r, s] = index[s, r] = position
        sign[r, s], sign[s, r] = 1, -1
    entries = index[:, :, None, None], index
    signs = np.multiply.outer(sign.T, sign)  # a†_p a†_q is the adjoint of a_q a_p
    return MatrixResult(signs * inner.value[entries], np.abs(signs) * inner.stderr[entries])


def are_numbers(wires: Sequence[Hashable]) -> bool:
    """Whether every label could be the number of a mode."""
    return all(isinstance(wire, Integral) and int(wire) >= 0 for wire in wires)


def default_modes(wires: Sequence[Any]) -> tuple[Hashable, ...]:
    """Mode p is wire p, as in `qml.jordan_wigner`. Other labels leave a choice, and a warning."""
    modes = tuple(sorted(wires) if are_numbers(wires) else wires)
    if modes != tuple(range(len(modes))):
        warn(
            f"Mode p cannot be wire p, as the wires are not 0 to {len(modes) - 1}. The modes are "
            f"taken to be {list(modes)}, in that order: pass wires= to confirm or change that."
        )
    return modes


def _products(
    left: Operators, right: Operators, rows: np.ndarray, columns: np.ndarray
) -> Operators:
    """left[row] × right[column] for each pair."""
    letters, phases = multiply_strings(left[0][rows, :, None], right[0][columns, None])
    coefficients = phases * left[1][rows, :, None] * right[1][columns, None]
    return letters.reshape(len(rows), -1, letters.shape[-1]), coefficients.reshape(len(rows), -1)


def _overlaps(part: Subsystem, operators: Operators) -> MatrixResult:
    """The Hermitian matrix ⟨A_i† A_j⟩."""
    adjoints, each = (operators[0], operators[1].conj()), np.arange(len(operators[0]))
    letters, coefficients = _products(adjoints, operators, each, each)
    norms = part.sums(letters, coefficients.real)
    # What annihilates an empty mode gives zeros. The first stays, to leave something to estimate.
    live = np.flatnonzero((each == 0) | (norms.largest > 0) | (norms.constants != 0))
    rows, columns = np.take(live, np.triu_indices(len(live)))
    letters, coefficients = _products(adjoints, operators, rows, columns)
    parts = np.stack([coefficients.real, coefficients.imag], axis=1).reshape(2 * len(rows), -1)
    statistics = part.estimate(part.sums(letters.repeat(2, axis=0), parts), False)
    value = np.zeros((len(each), len(each)), complex)
    stderr = np.zeros(value.shape)
    value[rows, columns] = statistics.value[::2] + 1j * statistics.value[1::2]
    value[columns, rows] = value[rows, columns].conj()
    stderr[rows, columns] = stderr[columns, rows] = np.hypot(*statistics.stderr.reshape(-1, 2).T)
    return MatrixResult(value, stderr)
