"""Reduced density matrices, of qubits and of fermions, as lists of Hermitian observables."""

from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from numbers import Integral
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence, PauliWord

from .. import limits
from ..checks import require_choice, warn
from ..estimation.statistics import Statistics
from ..paulis.matrices import PAULIS

Estimator = Callable[[Sequence[Any], bool], Statistics]  # observables, and whether covariances

MAPPINGS = ("jordan_wigner", "parity", "bravyi_kitaev")


@dataclass(frozen=True, eq=False)
class MatrixResult:
    """An unbiased estimate of a complex array, with the root-mean-square error of each entry.

    Being unbiased, a density matrix may have small negative eigenvalues.
    """

    value: np.ndarray
    stderr: np.ndarray

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype, copy=copy)


def density_matrix(
    estimate: Estimator, wires: Sequence[Hashable], idle: Container[Hashable]
) -> MatrixResult:
    """ρ = Σ_P ⟨P⟩ P / 2^n, with the first wire as the highest bit."""
    count = len(wires)
    limits.require(count, limits.DENSITY_WIRES, "wires in a density matrix", "Ask for fewer.")
    words = [PauliWord(dict(zip(wires, p, strict=True))) for p in product("IXYZ", repeat=count)]
    statistics = estimate([_without_idle(PauliSentence({w: 1.0}), idle) for w in words], True)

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


def one_particle(
    estimate: Estimator, wires: Sequence[Hashable], idle: Container[Hashable], mapping: str
) -> MatrixResult:
    """γ[p, q] = ⟨a†_p a_q⟩."""
    return _overlaps(estimate, _annihilators(wires, mapping), idle)


def two_particle(
    estimate: Estimator, wires: Sequence[Hashable], idle: Container[Hashable], mapping: str
) -> MatrixResult:
    """Γ[p, q, r, s] = ⟨a†_p a†_q a_r a_s⟩."""
    modes, count = _annihilators(wires, mapping), len(wires)
    pairs = list(combinations(range(count), 2))
    terms = 8 * len(pairs) ** 2
    limits.require(terms * count, limits.LETTERS, "Pauli terms × wires", "Name fewer in wires=.")
    inner = _overlaps(estimate, [modes[r] @ modes[s] for r, s in pairs], idle)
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


def _without_idle(sentence: PauliSentence, idle: Container[Hashable]) -> PauliSentence:
    """The observable on the other wires, when the idle ones are in |0⟩."""
    if not idle:
        return sentence
    rest = PauliSentence()
    for word, coefficient in sentence.items():
        if all(letter == "Z" for wire, letter in word.items() if wire in idle):
            rest[PauliWord({w: p for w, p in word.items() if w not in idle})] += coefficient
    return rest


def _annihilators(wires: Sequence[Hashable], mapping: str) -> list[PauliSentence]:
    require_choice("mapping", mapping, MAPPINGS)
    options = {"ps": True, "wire_map": dict(enumerate(wires))}
    modes = [qml.fermi.FermiA(mode) for mode in range(len(wires))]
    if mapping == "jordan_wigner":
        return [qml.jordan_wigner(mode, **options) for mode in modes]
    transform = qml.parity_transform if mapping == "parity" else qml.bravyi_kitaev
    return [transform(mode, len(wires), **options) for mode in modes]


def _overlaps(
    estimate: Estimator, operators: Sequence[PauliSentence], idle: Container[Hashable]
) -> MatrixResult:
    """The Hermitian matrix ⟨A_i† A_j⟩."""
    adjoints = [PauliSentence({w: np.conj(c) for w, c in a.items()}) for a in operators]
    norms = [_without_idle(b @ a, idle) for a, b in zip(operators, adjoints, strict=True)]
    # What annihilates an empty mode gives zeros. The first stays, to leave something to estimate.
    live = [i for i, norm in enumerate(norms) if i == 0 or any(norm.values())]
    rows, columns = np.take(live, np.triu_indices(len(live)))
    parts = []
    for i, j in zip(rows.tolist(), columns.tolist(), strict=True):
        terms = _without_idle(adjoints[i] @ operators[j], idle).items()
        parts.append(PauliSentence({word: float(c.real) for word, c in terms if c.real}))
        parts.append(PauliSentence({word: float(c.imag) for word, c in terms if c.imag}))
    statistics = estimate(parts, False)
    value = np.zeros((len(operators), len(operators)), complex)
    stderr = np.zeros(value.shape)
    value[rows, columns] = statistics.value[::2] + 1j * statistics.value[1::2]
    value[columns, rows] = value[rows, columns].conj()
    stderr[rows, columns] = stderr[columns, rows] = np.hypot(*statistics.stderr.reshape(-1, 2).T)
    return MatrixResult(value, stderr)
