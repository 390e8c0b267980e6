"""Reading counts that were measured elsewhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .checks import require_choice

BIT_ORDERS = ("pennylane", "qiskit")
_MOST_COUNTS = 2**53  # above this, floats no longer hold every whole number


def parse_counts(
    counts: Any, bit_order: str = "pennylane", name: str = "The counts"
) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes that occurred, (rows, wires) uint8 with wire 0 first, and their counts (rows,).

    Args:
        counts: a mapping from bit strings to counts, as `qml.counts` and Qiskit's `get_counts`
            return it, or a Qiskit `BitArray`.
        bit_order: "pennylane" if a string starts with wire 0, "qiskit" if it ends with it.
        name: what errors call these counts.
    """
    if hasattr(counts, "get_counts"):
        counts = counts.get_counts()
    if not isinstance(counts, Mapping):
        raise TypeError(f"{name} must map bit strings to counts, got {counts!r}.")
    if not counts:
        raise ValueError(f"{name} are empty.")
    bits = parse_labels(list(counts), "01", bit_order, f"{name} have the outcome")
    numbers = np.array([_whole(count, key, name) for key, count in counts.items()], np.int64)
    if not numbers.any():
        raise ValueError(f"{name} are all zero.")
    return bits[numbers > 0], numbers[numbers > 0]


def parse_labels(labels: list[Any], letters: str, bit_order: str, name: str) -> np.ndarray:
    """Strings, or tuples of letters, as indices into `letters`: (labels, wires), wire 0 first.

    Spaces, which Qiskit puts between registers, are skipped. Errors start with `name`.
    """
    require_choice("bit_order", bit_order, BIT_ORDERS)
    rows: list[list[int]] = []
    for label in labels:
        if not isinstance(label, str | tuple):
            raise TypeError(
                f"{name} {label!r}, which is not a string of {', '.join(letters)}. Count bits, not "
                "eigenvalues or integers: qml.counts(wires=...), or Qiskit's get_counts()."
            )
        text = "".join(map(str, label)).replace(" ", "")
        if not text or set(text) - set(letters):
            raise ValueError(f"{name} {label!r}, but the letters must be {', '.join(letters)}.")
        if rows and len(text) != len(rows[0]):
            raise ValueError(
                f"{name} {label!r} of length {len(text)}, but {labels[0]!r} has length "
                f"{len(rows[0])}."
            )
        rows.append([letters.index(letter) for letter in text])
    table = np.array(rows, np.uint8)
    return np.ascontiguousarray(table[:, ::-1]) if bit_order == "qiskit" else table


def _whole(count: Any, key: Any, name: str) -> int:
    number = np.asarray(count)
    numeric = number.ndim == 0 and number.dtype.kind in "iuf"
    if not numeric or not 0 <= number <= _MOST_COUNTS or number % 1:
        raise ValueError(
            f"{name} must be whole numbers and not negative, got {count!r} for {key!r}."
        )
    return int(number)
