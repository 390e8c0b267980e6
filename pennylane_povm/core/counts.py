"""Reading counts that were measured elsewhere. Qiskit's objects are known without importing it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from .checks import require_choice, warn

Table = tuple[np.ndarray, np.ndarray]  # outcomes (rows, wires) with wire 0 first, and their counts

BIT_ORDERS = ("pennylane", "qiskit")
_MOST_COUNTS = 2**53  # above this, floats no longer hold every whole number
_ROUNDING = 1e-6  # of a probability in single precision, times the shots
_ADVICE = (
    "Pass the raw counts, or measured frequencies times the number of shots. Mitigated "
    "quasi-probabilities will not do: correct the raw counts with Calibration.from_counts."
)


def is_qiskit(value: Any) -> bool:
    """Whether its type is Qiskit's, so that it ends with wire 0."""
    return any(kind.__module__.partition(".")[0] == "qiskit" for kind in type(value).__mro__)


def parse_experiments(
    counts: Mapping[Any, Any], letters: str, bit_order: str | None, name: str, wires: Any
) -> tuple[np.ndarray, list[Table]]:
    """The keys of `counts[key][outcome]` as indices into `letters`, and the table of each.

    Errors call a key `name`. Outcomes may leave out the wires where their key has an I.
    """
    if bit_order is None:
        bit_order = _infer_order(counts, wires)
    keys = parse_labels(list(counts), letters, bit_order, f"The counts have the {name}")
    tables, width = [], keys.shape[1]
    for (key, own), read in zip(counts.items(), keys != letters.find("I"), strict=True):
        bits, numbers = parse_counts(own, bit_order, f"The counts of {key!r}", width)
        if bits.shape[1] not in (width, read.sum()):
            raise ValueError(
                f"The counts of {key!r} have outcomes of length {bits.shape[1]}, not {width}."
            )
        if bits.shape[1] == width and bits[:, ~read].any() and _may_skip(own, read.sum()):
            warn(
                f"The numbers in the counts of {key!r} are read with a bit for every letter, I "
                "included. If only the other wires were measured, pass bit strings."
            )
        full = np.zeros((len(bits), width), np.uint8)
        full[:, read] = bits[:, read] if bits.shape[1] == width else bits
        tables.append((full, numbers))
    return keys, tables


def parse_counts(
    counts: Any, bit_order: str = "pennylane", name: str = "The counts", width: int = 0
) -> Table:
    """The outcomes that occurred in one experiment, and their counts.

    Args:
        counts: a mapping from outcomes to counts, or a Qiskit object with `get_counts`.
        bit_order: "pennylane" if a string starts with wire 0, "qiskit" if it ends with it.
        name: what errors call these counts.
        width: the number of bits of outcomes that are given as numbers.
    """
    if hasattr(counts, "get_counts"):
        require_one_experiment(counts, name)
        counts = counts.get_counts()
    if hasattr(counts, "binary_probabilities"):
        raise ValueError(f"{name} are a {type(counts).__name__}, not counts. {_ADVICE}")
    if not isinstance(counts, Mapping):
        raise TypeError(
            f"{name} must map bit strings to the counts of one experiment, or be a BitArray such "
            f"as result[0].data.meas, got {counts!r:.200}."
        )
    if not counts:
        raise ValueError(f"{name} are empty.")
    numbers = np.array([_whole(count, key, name) for key, count in counts.items()], np.int64)
    if not numbers.any():
        raise ValueError(f"{name} are all zero.")
    keys = [key if (n := _number(key)) is None else f"{n:0{width}b}" for key in counts]
    if getattr(counts, "int_raw", None) and not getattr(counts, "memory_slots", None):
        keys = [key.zfill(width) for key in keys]  # such a `Counts` drops leading zeros
    bits = parse_labels(keys, "01", bit_order, f"{name} have the outcome")
    return bits[numbers > 0], numbers[numbers > 0]


def parse_labels(labels: Sequence[Any], letters: str, bit_order: str, name: str) -> np.ndarray:
    """Strings, tuples of letters or `Pauli`s as indices into `letters`: (labels, wires).

    Wire 0 comes first. Spaces, which Qiskit puts between registers, are skipped. Errors start with
    `name`.
    """
    step = -1 if require_choice("bit_order", bit_order, BIT_ORDERS) == "qiskit" else 1
    rows: list[list[int]] = []
    for label in labels:
        if hasattr(label, "to_label"):
            text = label.to_label().lstrip("-i")[::-1]  # a basis has no phase
        elif isinstance(label, str | tuple):
            text = _text(label)[::step]
        else:
            advice = "Count bits, not eigenvalues, as qml.counts(wires=...) does."
            if "X" in letters:
                advice = "qml.pauli.pauli_word_to_string makes one from an operator."
            raise TypeError(
                f"{name} {label!r}, which is not a string of {', '.join(letters)}. {advice}"
            )
        if not text or set(text) - set(letters):
            raise ValueError(f"{name} {label!r}, but the letters must be {', '.join(letters)}.")
        if rows and len(text) != len(rows[0]):
            raise ValueError(
                f"{name} {label!r} of length {len(text)}, but {labels[0]!r} has length "
                f"{len(rows[0])}."
            )
        rows.append([letters.index(letter) for letter in text])
    return np.array(rows, np.uint8)


def require_one_experiment(data: Any, name: str) -> None:
    """Raise for a Qiskit `BitArray` of several parameter sets, or a `Result` of several runs."""
    if (size := len(data.results) if hasattr(data, "results") else getattr(data, "size", 1)) > 1:
        raise ValueError(
            f"{name} hold {size} experiments, which may be of different states or bases. Pass one, "
            "as bits[i] or result.get_counts(i), and merge records of one state with +."
        )


def has_direction(label: Any) -> bool:
    """Whether it is a string that changes when mirrored, and does not tell which end is wire 0."""
    is_text = isinstance(label, str | tuple) and _number(label) is None
    return is_text and _text(label) != _text(label)[::-1]


def _infer_order(counts: Mapping[Any, Any], wires: Any) -> str:
    """Qiskit's order if any type or hexadecimal key shows it; with a warning if that is a guess."""
    plain = [own for own in counts.values() if isinstance(own, Mapping) and not is_qiskit(own)]
    keys = [*counts, *(key for own in plain for key in own)]
    is_hex = any(isinstance(key, str) and key.startswith("0x") for key in keys)
    order = "qiskit" if is_hex or any(map(is_qiskit, [*counts, *counts.values()])) else "pennylane"
    unclear = [
        repr(key)
        for key in keys
        if (isinstance(key, Integral) and _number(key))
        or (order == "qiskit" and has_direction(key))
    ]
    if order == "qiskit" and wires is not None and 1 in wires:
        # Labels that count down may be meant to undo Qiskit's order, and would mirror it again.
        unclear += [f"the list {wires}"] * (list(wires) == list(range(len(wires)))[::-1])
    if unclear:
        warn(
            f"Nothing tells which end of {unclear[0]} is the first wire. All keys are read as with "
            f"bit_order={order!r}: pass bit_order to confirm or change that."
        )
    return order


def _may_skip(counts: Any, measured: int) -> bool:
    """Whether the outcomes are all numbers that would also fit into so many bits."""
    numbers = list(map(_number, counts)) if isinstance(counts, Mapping) else [None]
    return all(number is not None and number.bit_length() <= measured for number in numbers)


def _text(label: str | tuple[Any, ...]) -> str:
    return "".join(map(str, label)).replace(" ", "")


def _number(key: Any) -> int | None:
    """The outcome as a number, if it is written as one."""
    if isinstance(key, str) and key.startswith(("0x", "0b")):
        with suppress(ValueError):
            return int(key, 0)
    return int(key) if isinstance(key, Integral) and int(key) >= 0 else None


def _whole(count: Any, key: Any, name: str) -> int:
    number = np.asarray(count)
    if (
        number.ndim == 0
        and number.dtype.kind in "iuf"
        and abs(value := float(number)) < _MOST_COUNTS
    ):
        whole = max(round(value), 0)
        if abs(value - whole) <= _ROUNDING * max(whole, 1):
            return whole
    raise ValueError(
        f"{name} must be whole numbers and not negative, got {count!r} for {key!r}. {_ADVICE}"
    )
