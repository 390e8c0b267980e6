"""How a gradient tells the device what each of its circuits weighs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import Shots
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .measurement import observable_of

# By a gate's id: that gate, and the same with NumPy's numbers.
Conversions = dict[int, tuple[Operator, Operator]]


class WeightedShots(Shots):
    """A tape's shots, which the device may pool with others'. Copies of the tape keep them."""

    weight: float  # the size of the gradient's change when the tape's result changes by 1
    conversions: Conversions  # common to the tapes of one gradient, which share most gates


def with_weights(
    tapes: Sequence[QuantumScript], combine: Callable[[Any], Any]
) -> tuple[Sequence[QuantumScript], Callable[[Any], Any]]:
    """The shift rule's tapes and post-processing, with weights if they hold expectation values."""
    if len(tapes) < 2 or not all(map(_is_plain, tapes)):
        return tapes, combine
    # The rule is linear, so unit vectors in place of the results bring out its coefficients.
    units = [
        unit if len(tape.measurements) == 1 else (unit,) * len(tape.measurements)
        for tape, unit in zip(tapes, np.eye(len(tapes)), strict=True)
    ]
    leaves, _ = qml.pytrees.flatten(combine(units))
    rows = [leaf for leaf in leaves if np.shape(leaf) == (len(tapes),)]
    if not rows or any(map(qml.math.is_abstract, rows)):
        return tapes, combine
    weights = np.linalg.norm(qml.math.unwrap(rows), axis=0)
    return list(map(partial(_with_weight, {}), tapes, weights)), combine


def weight_of(tape: QuantumScript) -> float | None:
    """The tape's weight; None if its shots are its own."""
    return tape.shots.weight if isinstance(tape.shots, WeightedShots) else None


def conversions_of(tape: QuantumScript) -> Conversions:
    """The gates that were last converted for the tape's gradient, if it belongs to one."""
    return tape.shots.conversions if isinstance(tape.shots, WeightedShots) else {}


def _is_plain(tape: QuantumScript) -> bool:
    single = tape.shots.num_copies == 1 and tape.batch_size is None
    return single and all(observable_of(each) is not None for each in tape.measurements)


def _with_weight(conversions: Conversions, tape: QuantumScript, weight: float) -> QuantumScript:
    shots = WeightedShots(tape.shots.total_shots)
    object.__setattr__(shots, "weight", weight)  # `Shots` refuses assignment
    object.__setattr__(shots, "conversions", conversions)
    return QuantumScript(tape.operations, tape.measurements, shots)  # `copy` is slow on sums
