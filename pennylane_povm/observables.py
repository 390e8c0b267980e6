"""From the observables that users bring to Pauli sums as arrays."""

from collections.abc import Hashable, Sequence
from functools import reduce
from operator import matmul
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from . import limits
from .estimation.paulis import PauliSums

_LETTERS = {"X": 1, "Y": 2, "Z": 3}
_IMAGINARY_TOLERANCE = 1e-9  # relative to the largest coefficient


def to_pauli_sums(observables: Sequence[Any], wires: Sequence[Hashable]) -> PauliSums:
    """Check that the observables are Hermitian and finite, and write them on `wires`."""
    sentences = [to_sentence(observable) for observable in observables]
    sizes = [len(sentence) for sentence in sentences]
    limits.require(
        sum(sizes) * len(wires), limits.LETTERS, "Pauli terms × wires", "Estimate them in parts."
    )
    words = [word for sentence in sentences for word in sentence]
    columns = {wire: column for column, wire in enumerate(wires)}
    letters = np.zeros((len(words), len(wires)), np.uint8)
    try:
        places = np.fromiter((columns[wire] for word in words for wire in word), np.int64)
    except KeyError as error:
        raise ValueError(
            f"An observable acts on wire {error}, which is not among the measured {list(wires)}."
        ) from None
    rows = np.repeat(np.arange(len(words)), np.fromiter(map(len, words), np.int64))
    letters[rows, places] = np.fromiter((_LETTERS[p] for w in words for p in w.values()), np.uint8)
    coefficients = np.concatenate([_real_coefficients(sentence) for sentence in sentences])
    owners = np.repeat(np.arange(len(sentences)), sizes)
    return PauliSums.from_terms(letters, coefficients, owners, len(sentences))


def to_sentence(observable: Any) -> PauliSentence:
    """The observable as a sum of Pauli words."""
    if isinstance(observable, PauliSentence):
        return observable
    if isinstance(observable, PauliWord):
        return PauliSentence({observable: 1.0})
    if not isinstance(observable, Operator):
        raise TypeError(f"An observable must be a PennyLane operator, got {observable!r}.")
    if observable.pauli_rep is not None:
        return observable.pauli_rep
    if isinstance(observable, qml.ops.Sum):
        total = PauliSentence()
        for operand in observable.operands:
            total += to_sentence(operand)
        return total
    if isinstance(observable, qml.ops.Prod):
        return reduce(matmul, map(to_sentence, observable.operands))
    if isinstance(observable, qml.ops.SProd):
        return to_sentence(observable.base) * observable.scalar
    return _decompose(observable)


def _decompose(observable: Operator) -> PauliSentence:
    limits.require(
        len(observable.wires),
        limits.MATRIX_WIRES,
        f"wires in a {observable.name} observable",
        "Write it as a sum of Pauli words.",
    )
    if observable.has_matrix:
        matrix = np.asarray(qml.math.unwrap([observable.matrix()])[0])
    elif observable.has_sparse_matrix:
        matrix = observable.sparse_matrix().toarray()
    else:
        raise ValueError(f"The observable {observable.name} has neither Pauli terms nor a matrix.")
    if not np.all(np.isfinite(matrix)):
        raise ValueError(f"The observable {observable.name} holds NaN or infinity.")
    # PennyLane drops coefficients below an absolute tolerance.
    scale = np.abs(matrix).max() or 1.0
    options = {"wire_order": observable.wires, "pauli": True, "check_hermitian": False}
    return qml.pauli_decompose(matrix / scale, **options) * scale


def _real_coefficients(sentence: PauliSentence) -> np.ndarray:
    values = list(sentence.values())
    if not all(isinstance(value, float | complex | int | np.number) for value in values):
        values = qml.math.unwrap(values)
        if any(np.ndim(value) for value in values):
            raise ValueError("An observable's coefficients must be numbers, not batches of them.")
    coefficients = np.array(values, dtype=complex)
    largest = np.abs(coefficients).max(initial=0)
    for problem, bad in [
        ("is not finite", ~np.isfinite(coefficients)),
        ("is not Hermitian", np.abs(coefficients.imag) > _IMAGINARY_TOLERANCE * largest),
    ]:
        if bad.any():
            word, value = list(sentence)[bad.argmax()], values[bad.argmax()]
            raise ValueError(f"The observable {problem}: {word} has the coefficient {value}.")
    return coefficients.real
