"""The sampler for noiseless state-vector simulators: simulate once, then sample the POVM."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_povm.core import limits
from pennylane_povm.core.engine.journal import Journal
from pennylane_povm.core.engine.sampler import Sampler, Workload
from pennylane_povm.core.povms.povm import stack_padded
from pennylane_povm.core.povms.request import Placed, Request

from ..ancillas import Ancillas, allocate_labels
from ..simulation.collapse import sample_state
from .queuing import unrecorded

_NORM_TOLERANCE = 1e-3  # ample for thousands of gates in single precision


class StateVectorSampler(Sampler):
    """Samples from the state that default.qubit or lightning.qubit computes."""

    noiseless = True

    def __init__(self, device: qml.devices.Device) -> None:
        self.backend = device.name
        self._device_type: Any = type(device)
        self._last: tuple[Placed | None, np.ndarray] = (None, np.empty(0))
        self._simulators: dict[tuple[Hashable, ...], tuple[Any, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Both are caches, and lightning's state vector cannot be pickled.
        return {**vars(self), "_last": (None, np.empty(0)), "_simulators": {}}

    def place(
        self, operations: Sequence[Operator], wires: Sequence[Hashable], ancillas: Ancillas
    ) -> Placed:
        limits.require(
            len(wires),
            limits.STATE_VECTOR_WIRES,
            "wires for a state vector",
            'Try device="qiskit.aer" with method="matrix_product_state".',
        )
        sites = allocate_labels(wires, ancillas, None)
        device, pipeline = self._simulator(tuple(wires))
        [tape], _ = pipeline([qml.tape.QuantumScript(operations, [qml.state()])])
        return Placed(sites, (device, tape))

    def run(
        self, requests: Sequence[Request], rng: np.random.Generator, journal: Journal
    ) -> list[np.ndarray]:
        return [self._sample(request, rng) for request in requests]

    def workload(self, requests: Sequence[Request]) -> Workload:
        return Workload(len(requests), len(requests), sum(request.shots for request in requests))

    def shots_per_setting(self, shots: int) -> int:
        return 1

    def _simulator(self, wires: tuple[Hashable, ...]) -> tuple[Any, Any]:
        """A simulator of exactly these wires, which fixes the order of the state's axes."""
        if wires not in self._simulators:
            device = self._device_type(wires=wires, seed=0)  # leaves NumPy's global stream alone
            self._simulators = {wires: (device, device.preprocess_transforms())}
        return self._simulators[wires]

    def _state(self, placed: Placed) -> np.ndarray:
        """Only the latest state is kept: rounds reuse it, and batches would fill the memory."""
        if self._last[0] is not placed:
            device, tape = placed.circuit
            with unrecorded():  # lightning swaps PennyLane's queue without taking its lock
                state = np.asarray(device.execute(tape)).ravel()
            if not abs((norm := np.vdot(state, state).real) - 1) < _NORM_TOLERANCE:
                raise ValueError(
                    f"The probabilities sum to {norm:.6g}, not 1: some gate is not unitary."
                )
            self._last = placed, state
        return self._last[1]

    def _sample(self, request: Request, rng: np.random.Generator) -> np.ndarray:
        wires = len(request.stages)
        state = np.eye(1, 2**wires)[0] if request.blank else self._state(request.placed)
        settings = request.settings
        if len(settings) < request.shots:
            settings = np.repeat(settings, request.repeats, axis=0)
        bras = stack_padded(stage.bras for stage in request.stages)
        return sample_state(state, bras, settings, rng)
