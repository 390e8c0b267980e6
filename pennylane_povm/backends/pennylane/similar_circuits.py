"""Simulating circuits that have most of their gates in common, as those of a gradient do."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .queuing import unrecorded

_NORM_TOLERANCE = 1e-3  # ample for thousands of gates in single precision
_LEAST_SHARED = 8  # gates, to repay the bookkeeping
# Up to these sizes, a simulator spends longer on setting a gate up than on applying it.
_FEW_WIRES, _FEW_GATE_WIRES = 14, 4


class SimilarCircuits:
    """Simulates circuits in turn. A gate must not change while it is in use.

    Each starts from the state after the first gates that it shares with the one before. On few
    wires, small gates are then applied here, and their matrices kept.
    """

    def __init__(self) -> None:
        self._device: Any = None
        self._previous: list[Operator] = []
        self._done, self._start = 0, np.empty(0)  # the state after so many of those gates
        self._actions: dict[int, tuple[Operator, np.ndarray, np.ndarray, np.ndarray]] = {}
        self._places: dict[Any, np.ndarray] = {}

    @unrecorded()  # lightning swaps PennyLane's queue without taking its lock
    def state(self, device: Any, tape: QuantumScript) -> np.ndarray:
        """The state at the end of a circuit that the device has preprocessed."""
        if device is not self._device:
            self._device, self._previous, self._actions, self._places = device, [], {}, {}
        gates = tape.operations
        is_same = [one is other for one, other in zip(gates, self._previous, strict=False)]
        shared, self._previous = [*is_same, False].index(False), gates
        if shared < self._done:
            self._done = 0
        if sum(is_same) < _LEAST_SHARED or not device.wires.contains_wires(tape.wires):
            return _checked(np.asarray(device.execute(tape)).ravel())
        if shared > self._done:
            self._start, self._done = self._after(gates[self._done : shared], tape), shared
        return self._after(gates[self._done :], tape)

    def _after(self, gates: Sequence[Operator], tape: QuantumScript) -> np.ndarray:
        device, cut = self._device, len(gates)
        while cut and len(device.wires) <= _FEW_WIRES and self._is_small(gates[cut - 1]):
            cut -= 1
        state = self._start
        if cut or not self._done:
            start = [qml.StatePrep(state, device.wires)] if self._done else []
            state = device.execute(QuantumScript([*start, *gates[:cut]], tape.measurements))
        state = np.array(state, complex).ravel()
        for gate in gates[cut:]:
            _, places, active, matrix = self._actions[id(gate)]
            own = places[active]
            state[own] = matrix @ state[own]
        return _checked(state)

    def _is_small(self, gate: Operator) -> bool:
        """If so, note its matrix on the basis states that it does not leave alone."""
        if id(gate) not in self._actions:
            if not (0 < len(gate.wires) <= _FEW_GATE_WIRES and gate.has_matrix):
                return False
            if gate.wires not in self._places:
                wires, columns = self._device.wires, self._device.wires.indices(gate.wires)
                places = np.arange(2 ** len(wires)).reshape([2] * len(wires))
                places = np.moveaxis(places, columns, range(len(columns)))
                self._places[gate.wires] = places.reshape(2 ** len(columns), -1)
            matrix = np.asarray(gate.matrix(), complex)
            differs = matrix != np.eye(len(matrix))
            active = np.flatnonzero(differs.any(axis=0) | differs.any(axis=1))
            matrix = matrix[np.ix_(active, active)]
            self._actions[id(gate)] = gate, self._places[gate.wires], active, matrix
        return True


def _checked(state: np.ndarray) -> np.ndarray:
    if not abs((norm := np.vdot(state, state).real) - 1) < _NORM_TOLERANCE:
        raise ValueError(f"The probabilities sum to {norm:.6g}, not 1: some gate is not unitary.")
    return state
