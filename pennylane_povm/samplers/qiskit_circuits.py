"""Qiskit circuits: the ansatz, transpiled once, and measurement layers on its physical qubits.

Transpiling each circuit on its own would put the ansatz and its calibration on different qubits.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP, circuit_to_qiskit
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.transpiler.passes import FoldRzzAngle

from ..povms.detector import Site
from .base import Placed, Request
from .folding import split_folds
from .qiskit_chip import IDLE, busy_qubits
from .qiskit_layout import Compiled, Compiler

REGISTER = "povm"
_MOST_TEMPLATES = 16
_PAIR_GATE_NOISE = 10  # in units of a single-qubit gate's, as is usual on IBM's chips
# These change no outcome.
_DROPPED = {"GlobalPhase", "Adjoint(GlobalPhase)", "Snapshot", "WireCut"}


class _Decomposed(NamedTuple):
    """A circuit in gates that Qiskit knows, on the register's indices."""

    gates: list[Operator]
    structure: Hashable  # all but the angles
    angles: list[float]


class CircuitBuilder:
    """Builds circuits for one backend with the user's transpiler options."""

    def __init__(self, backend: Any, options: Mapping[str, Any]) -> None:
        self._backend = backend
        self._compiler = Compiler(backend, options)
        self._templates: dict[Hashable, Compiled] = {}
        self._layers: dict[Hashable, QuantumCircuit] = {}

    def place(
        self,
        operations: Sequence[Operator],
        wires: Sequence[Hashable],
        register: Sequence[Hashable],
        ancillas: Mapping[Hashable, Hashable | None],
        preferred: Sequence[Site] = (),
    ) -> Placed:
        """Bind the circuit's transpiled template. Qubit i of the layout is `register[i]`.

        A folded circuit is made of copies of the unfolded one's template, so that it ends on the
        same qubits and its noise grows in proportion.
        """
        base, folds = split_folds(operations)
        copies = [base, *(copy for fold in folds for copy in (fold.undone, fold.redone))]
        first, *others = (_decompose(copy, register) for copy in copies)
        if any(other.structure != first.structure for other in others):
            first, others, folds = _decompose(operations, register), [], []

        key = (first.structure, tuple(wires), tuple(ancillas.items()), tuple(preferred))
        if key not in self._templates:
            if len(self._templates) == _MOST_TEMPLATES:
                del self._templates[next(iter(self._templates))]
            symbolic = _symbolic(first.gates, len(register))
            measured = {wire: register.index(wire) for wire in wires}
            self._templates[key] = self._compiler.compile(symbolic, measured, ancillas, preferred)
        template, sites = self._templates[key]

        def bind(copy: _Decomposed) -> QuantumCircuit:
            return template.assign_parameters(
                {symbol: copy.angles[symbol.index] for symbol in template.parameters}
            )

        circuit = bind(first)
        for fold, undone, redone in zip(folds, others[::2], others[1::2], strict=True):
            self._append_fold(circuit, bind(undone), bind(redone), fold.share)
        return Placed(sites, self._with_valid_angles(circuit))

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
        return self._translated(layer)

    def _append_fold(
        self, circuit: QuantumCircuit, undone: QuantumCircuit, redone: QuantumCircuit, share: float
    ) -> None:
        """Append undone† and redone, less a common start that has all but `share` of the noise."""
        noise = np.cumsum([0, *(_noise(item) for item in undone.data)])
        equal = [one == other for one, other in zip(undone.data, redone.data, strict=True)]
        start = min(np.abs(noise - (1 - share) * noise[-1]).argmin(), [*equal, False].index(False))
        qubits = sorted(busy_qubits(circuit))
        backward, forward = (
            QuantumCircuit.from_instructions(copy.data[int(start) :], qubits=copy.qubits)
            for copy in (undone, redone)
        )
        for part in (self._translated(backward.inverse()), forward) if qubits else ():
            circuit.barrier(qubits)
            circuit.compose(part, range(part.num_qubits), inplace=True)

    def _translated(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """In native gates, on the same qubits, and with nothing optimised away."""
        return generate_preset_pass_manager(0, backend=self._backend).translation.run(circuit)

    def _with_valid_angles(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """IBM's rzz takes only 0 to π/2, and the transpiler cannot see to that for a symbol."""
        if "rzz" not in circuit.count_ops() or isinstance(self._backend, AerSimulator):
            return circuit
        folded = FoldRzzAngle()(circuit)
        folded.data = [item for item in folded.data if item.name != "global_phase"]
        return folded


def _noise(item: Any) -> int:
    if item.name in (*IDLE, "rz"):
        return 0
    return _PAIR_GATE_NOISE if len(item.qubits) > 1 else 1


def _decompose(operations: Sequence[Operator], register: Sequence[Hashable]) -> _Decomposed:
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
    gates = [
        gate.map_wires(indices)
        for gate in tape.operations
        if gate.name not in _DROPPED and not gate.hyperparameters.get("only_visual")
    ]
    structure = tuple(
        (gate.name, gate.wires.labels, *(np.asarray(d).tobytes() for d in gate.data if np.ndim(d)))
        for gate in gates
    )
    angles = [float(d) for gate in gates for d in gate.data if np.ndim(d) == 0]
    return _Decomposed(gates, structure, angles)


def _symbolic(gates: Sequence[Operator], width: int) -> QuantumCircuit:
    """The circuit with a symbol for each angle, so that its routing is the same for all values."""
    circuit = QuantumCircuit(width)
    symbols = iter(ParameterVector("x", sum(np.ndim(d) == 0 for gate in gates for d in gate.data)))
    for gate in gates:
        if gate.name == "Barrier":
            circuit.barrier(gate.wires.labels or range(width))
        elif gate.name == "Identity":  # on any number of wires; noise models hang idle noise on it
            for qubit in gate.wires:
                circuit.id(qubit)
        elif any(np.ndim(d) for d in gate.data):
            tape = qml.tape.QuantumScript([gate])
            circuit.compose(circuit_to_qiskit(tape, width, False, False), inplace=True)
        else:
            angles = [next(symbols) for _ in gate.data]
            circuit.append(QISKIT_OPERATION_MAP[gate.name](*angles), gate.wires.labels)
    return circuit
