"""The sampler for any PennyLane device: append the sampled rotations and read `qml.sample`."""

import inspect
import threading
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit
from pennylane.operation import Operator

from .. import limits
from ..estimation.paulis import unique_rows
from ..povms.detector import Site
from ..queuing import unrecorded
from .ancillas import allocate_labels
from .base import Journal, Placed, Request, Sampler, Workload

_BATCH_ENTRIES = 2**22  # of all the density matrices that one tape may hold
# Devices keep state while they execute, so threads take turns. A lock lives while it is in use.
_LOCKS: WeakValueDictionary[int, Any] = WeakValueDictionary()
_LOCKS_LOCK = threading.Lock()


class DeviceSampler(Sampler):
    """Merges equal settings, and where it is safe sends many settings as one broadcast tape."""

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
        placed = Placed(allocate_labels(wires, ancillas, self._device.wires), list(operations))
        self._check_size(placed)
        tape = qml.tape.QuantumScript(operations, [qml.sample(wires=wires)], shots=1)
        self._device.preprocess()[0]([tape])  # raises if the device cannot run it
        return placed

    def run(
        self, requests: Sequence[Request], rng: np.random.Generator, journal: Journal
    ) -> list[np.ndarray]:
        for request in requests:
            DeviceSampler._check_size(self, request.placed)
        batches = [(n, *batch) for n, r in enumerate(requests) for batch in self._batches(r)]
        tapes = [_tape(requests[n], settings, rows.shape[1]) for n, settings, rows in batches]
        with _borrowed(self._device, rng) as flips:
            results = qml.execute(tapes, self._device, diff_method=None, cache=False)
        outcomes = [np.empty((r.shots, len(r.stages)), np.uint8) for r in requests]
        for (n, _, rows), result in zip(batches, results, strict=True):
            bits = np.asarray(result, np.uint8).reshape(*rows.shape, -1)
            if flips:
                bits = bits ^ (rng.random(bits.shape) < flips)
            # Some devices sort their samples, which would make the folds differ.
            shuffled = rng.permuted(rows, axis=1)
            outcomes[n][shuffled] = requests[n].outcomes_of(bits)
        return outcomes

    def workload(self, requests: Sequence[Request]) -> Workload:
        circuits = sum(len(_distinct(request)[0]) for request in requests)
        return Workload(1, circuits, sum(request.shots for request in requests))

    def _check_size(self, placed: Placed) -> None:
        if isinstance(self._device, DefaultMixed):
            limits.require(
                sum(1 if site.ancilla is None else 2 for site in placed.sites),
                limits.DENSITY_MATRIX_WIRES,
                "wires and ancillas for a density matrix",
                'Try device="qiskit.aer".',
            )

    def _batches(self, request: Request) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Distinct settings (D, wires) that get equal shots, and the request's rows (D, shots).

        Cutting each setting's shots into powers of two leaves few distinct numbers of shots.
        """
        first, index = _distinct(request)
        per_shot = np.repeat(index, request.repeats)
        rows, counts = np.argsort(per_shot, kind="stable"), np.bincount(per_shot)
        starts = counts.cumsum() - counts
        most = _BATCH_ENTRIES >> 2 * len(request.read_out)
        # A transform would see all the angles at once, and other devices may not broadcast.
        native = isinstance(self._device, DefaultQubit | DefaultMixed)
        if most < 2 or not native or hasattr(self._device, "original_device"):
            for one in np.flatnonzero(counts):
                yield request.settings[first[[one]]], rows[None, starts[one] :][:, : counts[one]]
            return
        unit = np.gcd.reduce(counts)
        for power in range(int(counts.max() // unit).bit_length()):
            chosen, shots = np.flatnonzero((counts // unit) >> power & 1), unit << power
            for low in range(0, len(chosen), most):
                part = chosen[low : low + most]
                yield request.settings[first[part]], rows[starts[part, None] + np.arange(shots)]
            starts[chosen] += shots


@unrecorded()
def stage_gates(site: Site, steps: str, angles: np.ndarray) -> list[Operator]:
    """A stage as PennyLane gates, for angles (rotations, 3) or (rotations, 3, batch)."""
    rotations = iter(angles)
    return [
        qml.CNOT([site.qubit, site.ancilla])
        if step == "c"
        else qml.Rot(*next(rotations), wires=[site.qubit if step == "s" else site.ancilla])
        for step in steps
    ]


def readout_flips(device: Any) -> float:
    """The `readout_prob` of default.mixed: the chance that each bit is reported wrongly."""
    with _lock_of(device):
        chance = device.readout_err if isinstance(device, DefaultMixed) else None
    return float(chance) if isinstance(chance, Real) else 0.0


def is_patched(target: Any, methods: Sequence[str] = ("execute", "preprocess")) -> bool:
    """Whether the object hides a method of its class, or one of `methods` is foreign to it."""
    kind = type(target)
    package = kind.__module__.partition(".")[0]
    return any(inspect.isfunction(getattr(kind, name, None)) for name in vars(target)) or not all(
        inspect.isfunction(method) and method.__globals__["__name__"].partition(".")[0] == package
        for method in (getattr(kind, name) for name in methods)
    )


def _lock_of(device: Any) -> Any:
    with _LOCKS_LOCK:
        return _LOCKS.setdefault(id(device), threading.RLock())


@contextmanager
def _borrowed(device: Any, rng: np.random.Generator) -> Iterator[float]:
    """Sole use of the device, seeded from `rng`. Gives the readout flips that are left to do.

    default.mixed raises when it executes with a `readout_prob`, so that is taken from it.
    """
    with _lock_of(device):
        flips, attributes = readout_flips(device), vars(device)
        changes: dict[str, Any] = {}
        if isinstance(attributes.get("_rng"), np.random.Generator):
            changes |= {"_rng": np.random.default_rng(rng.integers(2**63)), "_prng_key": None}
        if isinstance(device, DefaultMixed) and isinstance(device.readout_err, Real):
            changes["readout_err"] = None
        saved = {name: attributes[name] for name in changes if name in attributes}
        attributes.update({name: changes[name] for name in saved})
        try:
            yield flips
        finally:
            attributes.update(saved)


def _distinct(request: Request) -> tuple[np.ndarray, np.ndarray]:
    return unique_rows(np.zeros(len(request.settings), int), request.settings)


@unrecorded()
def _tape(request: Request, settings: np.ndarray, shots: int) -> qml.tape.QuantumScript:
    operations = [] if request.blank else list(request.placed.circuit)
    for site, stage, column in zip(request.placed.sites, request.stages, settings.T, strict=True):
        angles = stage.angles[column].transpose(1, 2, 0)
        operations += stage_gates(
            site, stage.steps, angles if len(settings) > 1 else angles[..., 0]
        )
    return qml.tape.QuantumScript(
        operations, [qml.sample(wires=request.read_out)], shots=int(shots)
    )
