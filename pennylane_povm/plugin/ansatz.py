"""A QNode's circuit near a point, as gates whose angles move linearly with the parameters.

Shifting along those lines gives the exact gradient, whatever arithmetic the QNode does on its
parameters, and keeps the gates that share one in step.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript

from ..backends.pennylane.internals import frequencies_of
from ..backends.pennylane.queuing import unrecorded
from ..core.paulis.circuit import generic_angles
from ..core.search.rules import Rule, shift_rule
from .measurement import observable_of
from .shift_rules import can_decompose, decomposition, has_shift_rule, is_singular

# Of the central differences that find the angles' rates. Single precision leaves them five digits.
_STEP = 2.0**-7
_LEAST_RATE = 1e-9
_BEND = 4.0  # shortens a move of one unit, so that an angle strays at most 1/8 from its line


class _Gate(NamedTuple):
    operation: Operator
    rates: Any = None  # the angles' derivatives (angles, parameters); None if it does not move
    bends: Any = None  # their second derivatives


class Ansatz:
    """The circuit that `construct` makes of the parameters `x`.

    Attributes:
        rules: by the index of each parameter that moves a gate.
    """

    def __init__(self, construct: Callable[[np.ndarray], QuantumScript], x: np.ndarray) -> None:
        steps = _STEP * np.eye(len(x))
        tapes = [construct(point) for point in (x, *(x + steps), *(x - steps))]
        self._measurements = tapes[0].measurements
        with unrecorded():
            _require_one_energy(tapes)
            self._gates = list(_gates([tape.operations for tape in tapes]))
        spectra: dict[int, list[tuple[float, ...]]] = {}
        bends = np.zeros(len(x))
        for gate in (gate for gate in self._gates if gate.rates is not None):
            frequencies = frequencies_of(gate.operation)
            bends += list(map(max, frequencies)) @ np.abs(gate.bends)
            for angle, index in np.argwhere(np.abs(gate.rates) > _LEAST_RATE).tolist():
                own = abs(gate.rates[angle, index]) * np.array(frequencies[angle])
                spectra.setdefault(index, []).append(tuple(float(f"{f:.9g}") for f in own))
        self.rules: dict[int, Rule] = {}
        for index in sorted(spectra):
            rule = shift_rule(tuple(spectra[index]))
            self.rules[index] = replace(rule, scale=np.sqrt(rule.scale**2 + _BEND * bends[index]))

    def measure_instead(self, observable: Operator) -> None:
        """Let the displaced circuits measure this, which has the same values on them."""
        with unrecorded():
            self._measurements = [qml.expval(observable)]

    def anywhere(self) -> QuantumScript:
        """The circuit so displaced that no moving angle has a special value."""
        scales = np.array([rule.scale for rule in self.rules.values()])
        return self.displaced(generic_angles(0 * scales) / scales, 1)

    def displaced(self, displacement: np.ndarray, shots: int) -> QuantumScript:
        """The circuit with its angles moved as far as their rates and this displacement say."""
        operations = []
        with unrecorded():
            for operation, rates, _ in self._gates:
                if rates is not None:
                    angles = _angles(operation) + rates @ displacement
                    operation = bind_new_parameters(operation, list(angles))
                operations.append(operation)
        return QuantumScript(operations, self._measurements, shots=shots)


def _require_one_energy(tapes: Sequence[QuantumScript]) -> None:
    measurements = tapes[0].measurements
    if len(measurements) != 1 or (observable := observable_of(measurements[0])) is None:
        raise ValueError(f"povm.minimize needs one expectation value, got {measurements}.")
    if tapes[0].batch_size is not None:
        raise ValueError("povm.minimize needs one energy, but the circuit is broadcast.")
    others = [observable_of(m) for tape in tapes for m in tape.measurements]
    if not all(other is not None and _is_same(observable, other) for other in others):
        raise ValueError("The observable depends on the parameters: only gates may.")


def _gates(variants: Sequence[Sequence[Operator]]) -> Iterator[_Gate]:
    """From the circuit at x, at x + each step, and at x - each step."""
    if len({tuple((type(op), op.wires) for op in each) for each in variants}) > 1:
        raise ValueError("The circuit's gates change with the parameters: only their angles may.")
    for versions in zip(*variants, strict=True):
        first = versions[0]
        if all(_is_same(first, other) for other in versions[1:]):
            yield _Gate(first)
        elif isinstance(first, qml.GlobalPhase):
            continue
        elif _has_frequencies(first) and all(_differs_in_angles(first, o) for o in versions[1:]):
            ahead, behind = np.split(np.array(list(map(_angles, versions[1:]))), 2)
            bends = (ahead + behind - 2 * _angles(first)).T / _STEP**2
            yield _Gate(first, (ahead - behind).T / (2 * _STEP), bends)
        elif all(map(can_decompose, versions)) and not is_singular(first):
            yield from _gates(list(map(decomposition, versions)))
        else:
            raise ValueError(
                f"The energy has no known form in the parameters of {first.name}. Use gates that "
                "have a shift rule."
            )


def _is_same(one: Operator, other: Operator) -> bool:
    return one is other or qml.equal(
        one, other, check_interface=False, check_trainability=False, rtol=0, atol=0
    )


def _differs_in_angles(one: Operator, other: Operator) -> bool:
    """Whether nothing else differs, such as an exponent."""
    return not one.hyperparameters or _is_same(one, bind_new_parameters(other, one.data))


def _has_frequencies(operation: Operator) -> bool:
    scalar = all(qml.math.ndim(angle) == 0 for angle in operation.data)
    return scalar and has_shift_rule(operation) and all(frequencies_of(operation) or [()])


def _angles(operation: Operator) -> np.ndarray:
    return np.array([float(qml.math.detach(angle)) for angle in operation.data])
