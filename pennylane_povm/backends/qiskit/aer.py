"""The sampler for Aer and IBM's fake backends: compile as for hardware, but simulate once."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from qiskit_aer.noise import NoiseModel

from pennylane_povm.core.engine.journal import Journal
from pennylane_povm.core.povms.request import Placed, Request

from ..pennylane.mixed import preparation_of
from ..simulation.channels import NeedsCircuits, NoisyCircuit, Preparation
from ..simulation.noisy_state import StateCache
from ..simulation.simulation import MOST_QUBITS, Simulation, sample_quickly
from .aer_noise import AerNoise, fake_noise, is_plain_simulator
from .noise import is_unused_fake, simulator_options
from .sampler import QiskitSampler

# The transpiler options that leave each wire on a qubit that does not depend on the gates.
_UNROUTED_OPTIONS = {"basis_gates", "initial_layout", "optimization_level", "seed_transpiler"}
_MOST_COMPILED_WIRES = 4  # of a StatePrep: its gates double with each wire


class _Omitted(NamedTuple):
    """A StatePrep that is left out of a compiled circuit, and kept in its metadata as a vector."""

    preparation: Preparation
    arguments: tuple[Any, ...]  # of `place`, should circuits be needed after all


def is_plain_device(device: Any) -> bool:
    """Whether the device is one of pennylane-qiskit's own, on a simulator as shipped."""
    shipped = type(device).__module__.startswith("pennylane_qiskit.")
    return shipped and is_plain_simulator(device)


class AerSampler(QiskitSampler):
    """Gives the distribution of `QiskitSampler`, and leaves to it whatever it cannot prove.

    Its workload is that of the circuits, so plans and trackers show what hardware would cost.
    """

    def __init__(self, device: Any) -> None:
        super().__init__(device)
        self._states = StateCache()
        self._latest_noise: tuple[AerNoise, set[int] | None] | None = None

    def place(
        self,
        operations: Sequence[Operator],
        wires: Sequence[Hashable],
        ancillas: Mapping[Hashable, Hashable | None],
    ) -> Placed:
        preparation = self._exact_preparation(operations, wires)
        if preparation is None:
            return super().place(operations, wires, ancillas)
        stand_in = qml.Barrier(operations[0].wires)  # or the compiler takes them to be in |0⟩
        placed = super().place([stand_in, *operations[1:]], wires, ancillas)
        layout, register = placed.circuit.layout, list(self._device.wires)
        starts = layout.initial_index_layout() if layout else range(len(register))
        qubits = tuple(starts[register.index(wire)] for wire in preparation.qubits)
        omitted = _Omitted(replace(preparation, qubits=qubits), (operations, wires, ancillas))
        placed.circuit.metadata = {"omitted": omitted}
        return placed

    def run(
        self, requests: Sequence[Request], rng: np.random.Generator, journal: Journal
    ) -> list[np.ndarray]:
        outcomes = sample_quickly(self.simulation, requests, self._states, rng)
        return outcomes or super().run([self._with_all_gates(r) for r in requests], rng, journal)

    def simulation(self, request: Request) -> Simulation:
        """The request's quick form, or `NeedsCircuits` with the reason that it has none."""
        # Setting k of this request takes row k of every stage's angles.
        rows = [len(stage.angles) for stage in request.stages]
        diagonal = np.minimum(np.arange(max(rows))[:, None], np.array(rows) - 1)
        layer, values = self._builder.measured(
            Request(request.placed, request.stages, diagonal, np.ones(len(diagonal), int), True)
        )
        circuits = [layer] if request.blank else [request.placed.circuit, layer]
        noise = self._noise_for(circuits)
        preparation = Preparation()
        if omitted := _omitted(request):
            self._require_exact_gates(noise)
            preparation = omitted.preparation
        columns = dict(zip(layer.parameters, values.T, strict=True))
        channels = [channel for circuit in circuits for channel in noise.channels(circuit, columns)]
        readout = noise.readout(request.read_out)
        return Simulation(request, NoisyCircuit(preparation, channels, readout))

    def _noise_for(self, circuits: Sequence[Any]) -> AerNoise:
        """The noise that jobs would run with, as far as it acts in these circuits."""
        if not is_plain_simulator(self._device):
            raise NeedsCircuits("The backend is not a plain, exact simulator.")
        model = simulator_options(self._device)["noise_model"]
        noise, covered = self._latest_noise or (None, None)
        if model is None and is_unused_fake(self._backend):
            used = {c.find_bit(q).index for c in circuits for q in _used_qubits(c)}
            if noise is None or covered is None or not used <= covered:
                covered = used | (covered or set())
                noise = AerNoise(fake_noise(self._backend, covered))
        elif noise is None or noise.model is not model:
            noise, covered = AerNoise(model or NoiseModel()), None
        self._latest_noise = noise, covered
        return noise

    def _exact_preparation(
        self, operations: Sequence[Operator], wires: Sequence[Hashable]
    ) -> Preparation | None:
        """The state of a large first StatePrep, if its gates would make exactly that state."""
        if not operations or not isinstance(operations[0], qml.StatePrep):
            return None
        if not _MOST_COMPILED_WIRES < len(operations[0].wires) <= len(wires) <= MOST_QUBITS:
            return None
        try:
            self._require_exact_gates(self._noise_for([]))
            return preparation_of(operations)[0]
        except NeedsCircuits:
            return None

    def _require_exact_gates(self, noise: AerNoise) -> None:
        options = self._transpiling
        target = (self._device.compile_backend or self._backend).target
        if options.keys() - _UNROUTED_OPTIONS or target.build_coupling_map() is not None:
            raise NeedsCircuits("Where the wires end depends on the gates.")
        if noise.noisy_gates & set(options.get("basis_gates") or target.operation_names):
            raise NeedsCircuits("The gates that prepare the state are noisy.")

    def _with_all_gates(self, request: Request) -> Request:
        if not (omitted := _omitted(request)):
            return request
        compiled = super().place(*omitted.arguments)
        if not set(request.placed.sites) <= set(compiled.sites):
            raise RuntimeError("The backend changed during the run, and would read other qubits.")
        return replace(request, placed=replace(request.placed, circuit=compiled.circuit))


def _omitted(request: Request) -> _Omitted | None:
    return None if request.blank else request.placed.circuit.metadata.get("omitted")


def _used_qubits(circuit: Any) -> set[Any]:
    return {qubit for item in circuit.data if item.name != "barrier" for qubit in item.qubits}
