"""The noise of local Qiskit simulators, as far as running them fast needs to know it."""

import copy
from collections.abc import Iterable
from typing import Any

from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2


def simulator_noise(backend: Any) -> Any:
    """The noise model that a local backend would simulate, or None."""
    model = getattr(backend.options, "noise_model", None)
    if model is None and isinstance(backend, FakeBackendV2):
        backend._setup_sim()  # what its first run does
        model = backend.options.noise_model
    return None if model is None or model.is_ideal() else model


def pruned_noise(model: Any, circuits: Iterable[QuantumCircuit]) -> Any:
    """The model without the qubits that stay idle. Aer copies all of it for every circuit."""
    used = {c.find_bit(q).index for c in circuits for item in c.data for q in item.qubits}

    def keep(errors: dict[tuple[int, ...], Any]) -> dict[tuple[int, ...], Any]:
        return {qubits: error for qubits, error in errors.items() if used.issuperset(qubits)}

    pruned = copy.copy(model)
    pruned._local_quantum_errors = {
        gate: keep(errors) for gate, errors in model._local_quantum_errors.items()
    }
    pruned._local_readout_errors = keep(model._local_readout_errors)
    return pruned
