"""Qiskit circuits: the ansatz, transpiled once, and measurement layers on its physical qubits.

Transpiling each circuit on its own would put the ansatz and its calibration on different qubits.
So the circuit with a symbol for every angle chooses the qubits. Qiskit merges gates only if their
angles are numbers, so it is then compiled again, onto those qubits, with symbols only for the
angles that have been seen to vary.
"""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP, circuit_to_qiskit
from qiskit import ClassicalRegister, QiskitError, QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import StatePreparation
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.quantum_info import Operator as Matrix
from qiskit.quantum_info import Statevector, state_fidelity
from qiskit.synthesis import two_qubit_cnot_decompose
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.transpiler.passes import FoldRzzAngle

from pennylane_povm.core.povms.detector import Site
from pennylane_povm.core.povms.request import Placed, Request

from .chip import IDLE, busy_qubits
from .folding import split_folds
from .layout import Compiled, Compiler

REGISTER = "povm"
_MOST_TEMPLATES = 16
_LEAST_FIDELITY = 1 - 1e-10  # of a prepared state, whose values are then right to 2 parts in 10⁵
_PAIR_GATE_NOISE = 10  # in units of a single-qubit gate's, as is usual on IBM's chips
# These change no outcome.
_DROPPED = {"GlobalPhase", "Adjoint(GlobalPhase)", "Snapshot", "WireCut"}


class _Decomposed(NamedTuple):
    """A circuit in gates that Qiskit knows, on the register's indices."""

    parts: list[tuple[Operator, list[Operator]]]  # a StatePrep with its gates, or a gate alone
    structure: Hashable  # all but the angles
    angles: list[float]


class _Preparation(NamedTuple):
    """The part of a circuit that takes some qubits from |0…0⟩ to a state."""

    part: slice
    state: np.ndarray
    qubits: Sequence[int]  # the least significant first


@dataclass
class _Template:
    """What is compiled of one structure of gates."""

    source: QuantumCircuit
    preparations: list[_Preparation]  # within the source
    measured: Mapping[Hashable, int]
    general: Compiled  # with a symbol for every angle
    merged: QuantumCircuit | None = None  # with the numbers in `fixed` put in
    fixed: bytes | None = None

    def source_at(self, fixed: np.ndarray) -> QuantumCircuit:
        """Qiskit prepares a state with half of PennyLane's gates, but only from numbers."""
        circuit = _bound(self.source, fixed)
        items = list(circuit.data)
        for part, state, qubits in reversed(self.preparations):
            if not any(item.is_parameterized() for item in items[part]) and (
                gates := _synthesised(state)
            ):
                items[part] = circuit.copy_empty_like().compose(gates, qubits).data
        circuit.data = items
        return circuit


class CircuitBuilder:
    """Builds circuits for one backend with the user's transpiler options."""

    def __init__(self, backend: Any, options: Mapping[str, Any]) -> None:
        self._backend = backend
        self._compiler = Compiler(backend, options)
        self._merges_pairs = options.get("optimization_level") not in (0, 1)
        self._templates: dict[Hashable, _Template] = {}
        self._fixed: dict[int, np.ndarray] = {}  # each structure's angles; NaN where they varied
        self._placed: dict[Hashable, np.ndarray] = {}  # the same by template, since `recompile`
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
        if (known := self._templates.pop(key, None)) is None:
            source, preparations = _symbolic(first, len(register))
            measured = {wire: register.index(wire) for wire in wires}
            general = self._compiler.compile(source, measured, ancillas, preferred)
            known = _Template(source, preparations, measured, general)
        self._templates[key] = known

        fixed = self._fixed.setdefault(hash(first.structure), np.array(first.angles))
        self._placed[key] = fixed
        for copy in first, *others:
            fixed[fixed != copy.angles] = np.nan
        template, variant = known.merged, known.fixed
        if template is None or variant != fixed.tobytes():
            template, variant = known.general.circuit, None

        circuit, *bound = (_bound(template, copy.angles) for copy in (first, *others))
        for fold, undone, redone in zip(folds, bound[::2], bound[1::2], strict=True):
            self._append_fold(circuit, undone, redone, fold.share)
        return Placed(known.general.sites, self._with_valid_angles(circuit), variant)

    def recompile(self) -> bool:
        """Merge the gates whose angles never varied, where `place` has seen something new."""
        placed, self._placed = self._placed, {}
        for key in list(self._templates)[: -max(_MOST_TEMPLATES, len(placed))]:
            del self._templates[key]
        latest = [(self._templates[key], fixed) for key, fixed in placed.items()]
        outdated = [(known, fixed) for known, fixed in latest if known.fixed != fixed.tobytes()]
        for known, fixed in outdated:
            merged = _bound(known.general.circuit, fixed)
            if not np.isnan(fixed).all():
                source = known.source_at(fixed)
                source = _with_short_openings(source) if self._merges_pairs else source
                merged = self._compiler.shorten(merged, known.general.sites, source, known.measured)
            known.merged, known.fixed = merged, fixed.tobytes()
        return bool(outdated)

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


def _bound(circuit: QuantumCircuit, angles: Sequence[float] | np.ndarray) -> QuantumCircuit:
    """A copy with these angles for its symbols, except for those that are NaN."""
    values = {symbol: angles[symbol.index] for symbol in circuit.parameters}
    return circuit.assign_parameters({s: v for s, v in values.items() if not np.isnan(v)})


def _noise(item: Any) -> int:
    if item.name in (*IDLE, "rz"):
        return 0
    return _PAIR_GATE_NOISE if len(item.qubits) > 1 else 1


def _decompose(operations: Sequence[Operator], register: Sequence[Hashable]) -> _Decomposed:
    indices = {wire: index for index, wire in enumerate(register)}
    names = set(QISKIT_OPERATION_MAP) | _DROPPED
    # StatePrep would become Qiskit's `initialize`, which resets qubits.
    parts = [
        (op, _expanded([op], names - {"StatePrep"}) if op.name == "StatePrep" else [op])
        for op in (op.map_wires(indices) for op in _expanded(operations, names))
    ]
    gates = [gate for _, own in parts for gate in own]
    structure = tuple(
        (gate.name, gate.wires.labels, *(np.asarray(d).tobytes() for d in gate.data if np.ndim(d)))
        for gate in gates
    )
    angles = [float(d) for gate in gates for d in gate.data if np.ndim(d) == 0]
    return _Decomposed(parts, structure, angles)


def _expanded(operations: Sequence[Operator], names: set[str]) -> list[Operator]:
    [tape], _ = qml.devices.preprocess.decompose(
        qml.tape.QuantumScript(operations),
        stopping_condition=lambda gate: gate.name in names,
        skip_initial_state_prep=False,
        target_gates=names,
        name="a Qiskit backend",
    )
    return [
        gate
        for gate in tape.operations
        if gate.name not in _DROPPED and not gate.hyperparameters.get("only_visual")
    ]


def _synthesised(state: np.ndarray) -> QuantumCircuit | None:
    """Qiskit's gates for a state, if they make it. With tiny amplitudes they often make another."""
    with suppress(QiskitError, ValueError):
        gate = StatePreparation(state, normalize=True)
        circuit = transpile(gate.definition, basis_gates=["u", "cx"], optimization_level=0)
        if state_fidelity(Statevector(circuit), Statevector(gate.params)) > _LEAST_FIDELITY:
            return circuit
    return None


def _with_short_openings(circuit: QuantumCircuit) -> QuantumCircuit:
    """A block that takes three CNOTs takes only one where it starts from |00⟩.

    The plain device saves at the other end, by dropping diagonal gates before it reads Z. A POVM
    would see that they are missing.
    """
    dag = circuit_to_dag(circuit)
    for block in dag.collect_2q_runs():
        if any(earlier not in block for node in block for earlier in dag.op_predecessors(node)):
            continue
        pair = QuantumCircuit.from_instructions((node.op, node.qargs) for node in block)
        is_long = two_qubit_cnot_decompose.num_basis_gates(Matrix(pair).data) == 3
        if is_long and (gates := _synthesised(Statevector(pair).data)):
            order = {qubit: index for index, qubit in enumerate(pair.qubits)}
            dag.replace_block_with_op(block, gates.to_gate(), order)
    return dag_to_circuit(dag)


def _symbolic(source: _Decomposed, width: int) -> tuple[QuantumCircuit, list[_Preparation]]:
    """The circuit with a symbol for each angle, and the states that it prepares."""
    circuit, preparations, used = QuantumCircuit(width), [], set[int]()
    symbols = iter(ParameterVector("x", len(source.angles)))
    for whole, gates in source.parts:
        start = len(circuit)
        for gate in gates:
            if gate.name == "Barrier":
                circuit.barrier(gate.wires.labels or range(width))
            elif gate.name == "Identity":  # on any number of wires; it may carry idle noise
                for qubit in gate.wires:
                    circuit.id(qubit)
            elif any(np.ndim(d) for d in gate.data):
                tape = qml.tape.QuantumScript([gate])
                circuit.compose(circuit_to_qiskit(tape, width, False, False), inplace=True)
            else:
                angles = [next(symbols) for _ in gate.data]
                circuit.append(QISKIT_OPERATION_MAP[gate.name](*angles), gate.wires.labels)
        if whole.name == "StatePrep" and used.isdisjoint(whole.wires):
            part, qubits = slice(start, len(circuit)), whole.wires.labels[::-1]
            preparations.append(_Preparation(part, np.array(whole.data[0], complex), qubits))
        used.update(whole.wires)
    return circuit, preparations
