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
from .similar_circuits import SimilarCircuits

_KEPT_AMPLITUDES = 2**22  # 64 MB


class StateVectorSampler(Sampler):
    """Samples from the state that default.qubit or lightning.qubit computes."""

    noiseless = True

    def __init__(self, device: qml.devices.Device) -> None:
        self.backend = device.name
        self._device_type: Any = type(device)
        self._kept: dict[int, tuple[Placed, np.ndarray]] = {}  # the last run's states, by id
        self._batch = SimilarCircuits()
        self._simulators: dict[tuple[Hashable, ...], tuple[Any, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Both are caches, and lightning's state vector cannot be pickled.
        return {**vars(self), "_kept": {}, "_simulators": {}}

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
        ids = {id(request.placed) for request in requests}
        self._kept = {key: own for key, own in self._kept.items() if key in ids}
        self._batch = SimilarCircuits()
        try:
            return [self._sample(request, rng) for request in requests]
        finally:
            self._batch = SimilarCircuits()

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
        """Later rounds reuse it. Of states that would fill the memory, the latest is kept."""
        if id(placed) not in self._kept:
            state = self._batch.state(*placed.circuit)
            if self._kept and (len(self._kept) + 1) * len(state) > _KEPT_AMPLITUDES:
                self._kept.popitem()
            self._kept[id(placed)] = placed, state
        return self._kept[id(placed)][1]

    def _sample(self, request: Request, rng: np.random.Generator) -> np.ndarray:
        wires = len(request.stages)
        state = np.eye(1, 2**wires)[0] if request.blank else self._state(request.placed)
        settings = request.settings
        if len(settings) < request.shots:
            settings = np.repeat(settings, request.repeats, axis=0)
        bras = stack_padded(stage.bras for stage in request.stages)
        return sample_state(state, bras, settings, rng)
