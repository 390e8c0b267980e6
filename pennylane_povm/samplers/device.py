"""The sampler for any PennyLane device: append the sampled rotations and read `qml.sample`."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .. import limits
from ..estimation.paulis import unique_rows
from .ancillas import allocate_labels
from .base import Journal, Placed, Request, Sampler, Workload

_BATCH_ENTRIES = 2**22  # of all the density matrices that one tape may hold


class DeviceSampler(Sampler):
    """Merges equal settings, and sends settings with equal shots as one broadcast tape."""

    noiseless = False

    def __init__(self, device: qml.devices.Device) -> None:
        self.backend = device.name
        self._device = device

    def place(
        self,
        operations: Sequence[Operator],
        wires: Sequence[Hashable],
        ancillas: Mapping[Hashable, Hashable | None],
    ) -> Placed:
        sites = allocate_labels(wires, ancillas, self._device.wires)
        if self.backend == "default.mixed":
            limits.require(
                len(wires) + len(ancillas),
                limits.DENSITY_MATRIX_WIRES,
                "wires and ancillas for a density matrix",
                'Try device="qiskit.aer".',
            )
        tape = qml.tape.QuantumScript(operations, [qml.sample(wires=wires)], shots=1)
        self._device.preprocess()[0]([tape])  # raises if the device cannot run it
        return Placed(sites, list(operations))

    def run(
        self, requests: Sequence[Request], rng: np.random.Generator, journal: Journal
    ) -> list[np.ndarray]:
        batches = [(n, *batch) for n, request in enumerate(requests) for batch in _batches(request)]
        tapes = [_tape(requests[n], settings, rows.shape[1]) for n, settings, rows in batches]
        results = qml.execute(tapes, self._device, diff_method=None, cache=False)
        outcomes = [np.empty((r.shots, len(r.stages)), np.uint8) for r in requests]
        for (n, _, rows), result in zip(batches, results, strict=True):
            bits = np.asarray(result, np.uint8).reshape(*rows.shape, -1)
            # Some devices sort their samples, which would make the folds differ.
            shuffled = rng.permuted(rows, axis=1)
            outcomes[n][shuffled] = requests[n].outcomes_of(bits)
        return outcomes

    def workload(self, requests: Sequence[Request]) -> Workload:
        circuits = sum(len(settings) for request in requests for settings, _ in _batches(request))
        return Workload(1, circuits, sum(request.shots for request in requests))


def _batches(request: Request) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Distinct settings (D, wires) that get equal shots, and the request's rows (D, shots).

    Cutting each setting's shots into powers of two leaves few distinct numbers of shots.
    """
    first, index = unique_rows(np.zeros(len(request.settings), int), request.settings)
    per_shot = np.repeat(index, request.repeats)
    rows, counts = np.argsort(per_shot, kind="stable"), np.bincount(per_shot)
    starts = counts.cumsum() - counts
    unit = np.gcd.reduce(counts)
    qubits = len(request.stages) + sum(stage.has_ancilla for stage in request.stages)
    most = max(1, _BATCH_ENTRIES >> 2 * qubits)
    for power in range(int(counts.max() // unit).bit_length()):
        chosen, shots = np.flatnonzero((counts // unit) >> power & 1), unit << power
        for low in range(0, len(chosen), most):
            part = chosen[low : low + most]
            yield request.settings[first[part]], rows[starts[part, None] + np.arange(shots)]
        starts[chosen] += shots


def _tape(request: Request, settings: np.ndarray, shots: int) -> qml.tape.QuantumScript:
    operations = [] if request.blank else list(request.placed.circuit)
    for site, stage, column in zip(request.placed.sites, request.stages, settings.T, strict=True):
        angles = stage.angles[column].transpose(1, 2, 0)
        rotations = iter(angles if len(settings) > 1 else angles[..., 0])
        for step in stage.steps:
            if step == "c":
                operations.append(qml.CNOT([site.qubit, site.ancilla]))
            else:
                wire = site.qubit if step == "s" else site.ancilla
                operations.append(qml.Rot(*next(rotations), wires=[wire]))
    return qml.tape.QuantumScript(
        operations, [qml.sample(wires=request.read_out)], shots=int(shots)
    )
