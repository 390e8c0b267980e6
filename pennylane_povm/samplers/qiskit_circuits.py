"""Qiskit circuits: the ansatz, transpiled once, and measurement layers on its physical qubits.

Transpiling each circuit on its own would put the ansatz and its calibration on different qubits.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP, circuit_to_qiskit
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.transpiler import generate_preset_pass_manager

from ..povms.detector import Site
from .ancillas import allocate_neighbours
from .base import Placed, Request

REGISTER = "povm"
_DEAD_EDGE = 0.5
_MOST_TEMPLATES = 16
# Barrier cannot be converted, and a global phase changes no outcome.
_DROPPED = {"Barrier", "GlobalPhase", "Adjoint(GlobalPhase)", "Snapshot", "WireCut"}


class CircuitBuilder:
    """Builds circuits for one backend with the user's transpiler options."""

    def __init__(self, backend: Any, options: Mapping[str, Any]) -> None:
        self._backend = backend
        self._options = {"seed_transpiler": 0, **options}
        self._templates: dict[Hashable, QuantumCircuit] = {}
        self._layers: dict[Hashable, QuantumCircuit] = {}

    def place(
        self,
        operations: Sequence[Operator],
        wires: Sequence[Hashable],
        register: Sequence[Hashable],
        ancillas: Mapping[Hashable, Hashable | None],
    ) -> Placed:
        """Bind the circuit's transpiled template. Qubit i of the layout is `register[i]`."""
        gates = _decompose(operations, register)
        key = tuple(
            (
                gate.name,
                gate.wires.labels,
                *(np.asarray(d).tobytes() for d in gate.data if np.ndim(d)),
            )
            for gate in gates
        )
        if key not in self._templates:
            if len(self._templates) == _MOST_TEMPLATES:
                del self._templates[next(iter(self._templates))]
            symbolic = _symbolic(gates, len(register))
            self._templates[key] = transpile(symbolic, backend=self._backend, **self._options)
        template = self._templates[key]
        values = [float(d) for gate in gates for d in gate.data if np.ndim(d) == 0]
        circuit = template.assign_parameters({p: values[p.index] for p in template.parameters})
        final = template.layout.final_index_layout() if template.layout else range(len(register))
        qubits = {wire: int(final[register.index(wire)]) for wire in wires}
        edges = self._free_edges(circuit, set(qubits.values())) if ancillas else {}
        return Placed(allocate_neighbours(qubits, ancillas, edges), circuit)

    def measured(self, request: Request) -> tuple[QuantumCircuit, np.ndarray]:
        """The request's circuit, and its parameter values for each setting."""
        steps = tuple(stage.steps for stage in request.stages)
        ansatz = None if request.blank else request.placed.circuit
        qubits: list[Any] = request.read_out
        width = max(max(qubits) + 1, ansatz.num_qubits if ansatz else 0)
        key = (request.placed.sites, steps)
        if key not in self._layers:
            self._layers[key] = self._layer(*key, max(qubits) + 1)
        layer = self._layers[key]

        circuit = QuantumCircuit(width)
        circuit.add_register(ClassicalRegister(len(qubits), REGISTER))
        if ansatz:
            circuit.compose(ansatz, range(ansatz.num_qubits), inplace=True)
        circuit.barrier(qubits)
        circuit.compose(layer, range(layer.num_qubits), inplace=True)
        circuit.barrier(qubits)
        circuit.measure(qubits, range(len(qubits)))

        columns = zip(request.stages, request.settings.T, strict=True)
        angles = np.concatenate([stage.angles[column] for stage, column in columns], axis=1)
        values = (angles + np.array([0, np.pi, np.pi])).reshape(len(angles), -1)
        return circuit, values[:, [parameter.index for parameter in circuit.parameters]]

    def _layer(self, sites: Sequence[Site], steps: Sequence[str], width: int) -> QuantumCircuit:
        """Every rotation is rz·sx·rz·sx·rz, so that its noise is the same for all angles."""
        layer = QuantumCircuit(width)
        angles = iter(ParameterVector("m", 3 * sum(len(s) - s.count("c") for s in steps)))
        for site, stage in zip(sites, steps, strict=True):
            for step in stage:
                if step == "c":
                    layer.cx(site.qubit, site.ancilla)
                    continue
                qubit = site.qubit if step == "s" else site.ancilla
                for _ in range(2):
                    layer.rz(next(angles), qubit)
                    layer.sx(qubit)
                layer.rz(next(angles), qubit)
        return generate_preset_pass_manager(0, backend=self._backend).translation.run(layer)

    def _free_edges(self, circuit: QuantumCircuit, ends: set[int]) -> dict[tuple[int, int], float]:
        """The two-qubit error between each end qubit and each neighbour that the ansatz spares."""
        target = self._backend.target
        busy = ends | {circuit.find_bit(q).index for item in circuit.data for q in item.qubits}
        if target.build_coupling_map() is None:
            free = [qubit for qubit in range(target.num_qubits) if qubit not in busy]
            return {(end, qubit): 1e-6 * qubit for end in ends for qubit in free}
        errors: dict[tuple[int, int], float] = {}
        for name in target.operation_names:
            for pair, properties in target[name].items():
                if pair is not None and len(pair) == 2:
                    errors[pair] = max(errors.get(pair, 0), getattr(properties, "error", 0) or 0)
        # The native direction is used if the backend lists it, even where only its reverse works.
        errors = {**{pair[::-1]: error for pair, error in errors.items()}, **errors}
        return {
            (end, neighbour): error
            for (end, neighbour), error in errors.items()
            if end in ends and neighbour not in busy and error < _DEAD_EDGE
        }


def _decompose(operations: Sequence[Operator], register: Sequence[Hashable]) -> list[Operator]:
    # StatePrep would become Qiskit's `initialize`, which resets qubits.
    names = (set(QISKIT_OPERATION_MAP) | _DROPPED) - {"StatePrep"}
    [tape], _ = qml.devices.preprocess.decompose(
        qml.tape.QuantumScript(operations),
        stopping_condition=lambda gate: gate.name in names,
        skip_initial_state_prep=False,
        target_gates=names,
        name="a Qiskit backend",
    )
    indices = {wire: index for index, wire in enumerate(register)}
    kept = (gate for gate in tape.operations if gate.name not in _DROPPED | {"Identity"})
    return [gate.map_wires(indices) for gate in kept]


def _symbolic(gates: Sequence[Operator], width: int) -> QuantumCircuit:
    """The circuit with a symbol for each angle, so that its routing is the same for all values."""
    circuit = QuantumCircuit(width)
    symbols = iter(ParameterVector("x", sum(np.ndim(d) == 0 for gate in gates for d in gate.data)))
    for gate in gates:
        if any(np.ndim(d) for d in gate.data):
            tape = qml.tape.QuantumScript([gate])
            circuit.compose(circuit_to_qiskit(tape, width, False, False), inplace=True)
        else:
            angles = [next(symbols) for _ in gate.data]
            circuit.append(QISKIT_OPERATION_MAP[gate.name](*angles), gate.wires.labels)
    return circuit
