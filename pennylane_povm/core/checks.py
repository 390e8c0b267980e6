"""Checks of user input, with messages that echo the bad value, and warnings."""

import math
import sys
import warnings
from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

_LIBRARIES = ("pennylane", "autograd")


def require_choice(name: str, value: object, choices: Sequence[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value


def require_count(name: str, value: object, least: int) -> int:
    """`value`, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def require_number(name: str, value: object, above: float) -> float:
    """`value`, if it is a finite number above `above`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not above < float(value) < math.inf
    ):
        raise ValueError(f"{name} must be a finite number above {above}, got {value!r}.")
    return float(value)


class POVMWarning(UserWarning):
    """A result is less trustworthy, or a run costs more, than the user may assume.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", povm.POVMWarning)  # raise them, within this block
    """


def warn(message: str) -> None:
    """Issue a `POVMWarning` at the line of the user's code that led to it."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, POVMWarning, stacklevel=level)


def wire_labels(wires: Any) -> tuple[Hashable, ...]:
    """One label or several, as PennyLane reads them."""
    wires = wires.tolist() if hasattr(wires, "tolist") else wires
    is_several = isinstance(wires, Iterable) and not isinstance(wires, str)
    labels = tuple(wires) if is_several else (wires,)
    if len(set(labels)) < len(labels):
        raise ValueError(f"Wires must be unique, got {list(labels)}.")
    return labels
