"""Qiskit's circuits in the core's form, and the mitigation that rests on it."""

from functools import reduce

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit import library as gates
from qiskit.quantum_info import (
    SparsePauliOp,
    Statevector,
    random_clifford,
    random_statevector,
    random_unitary,
)
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from scipy.linalg import expm

from pennylane_povm.core.paulis.circuit import Preparation, Rotation
from pennylane_povm.core.paulis.matrices import PAULIS
from pennylane_povm.estimator.circuit import QiskitCircuit, flattened
from tests.estimator.problems import agrees, estimator

HOPPING = SparsePauliOp(["XY", "YX"], [0.5, -0.5])
ENERGY = SparsePauliOp(["IZ", "ZI", "XX", "YY"], [1, -0.5, 0.3, 0.3])


def assorted(evolve=gates.PauliEvolutionGate, scale=1.0):
    """Gates of every kind, none symmetric in its qubits. Qubit 2 is idle."""
    circuit, inner = QuantumCircuit(4), QuantumCircuit(2, global_phase=0.3)
    inner.cry(0.7 * scale, 1, 0)
    circuit.prepare_state(random_statevector(4, seed=1), [3, 0])
    circuit.append(inner.to_gate(), [1, 3])
    circuit.barrier()
    circuit.append(evolve(SparsePauliOp(["XY", "ZZ"], [0.4, -1]), 0.6 * scale), [3, 1])
    circuit.unitary(random_unitary(4, seed=2), [1, 0])
    circuit.append(random_clifford(2, seed=3), [0, 3])
    circuit.append(gates.XGate().control(2, annotated=True), [3, 0, 1])
    return circuit


def exact_state(scale=1.0):
    def evolve(operator, time):
        return gates.UnitaryGate(expm(-1j * time * operator.to_matrix()))

    return Statevector(assorted(evolve, scale))


def overlap(vector, state):
    """With the first wire on top, and without qubit 2."""
    return abs(np.vdot(vector, state.reverse_qargs().data.reshape(2, 2, 2, 2)[:, :, 0].ravel()))


def applied(gate, tensor):
    if isinstance(gate, Rotation):
        terms = [reduce(np.kron, PAULIS[string]) for string in gate.strings]
        matrix = expm(-1j * np.tensordot(gate.angles, terms, 1))
        return (matrix @ tensor.ravel()).reshape(tensor.shape)
    size, front = 2 ** len(gate.columns), range(len(gate.columns))
    matrix = np.outer(gate.vector, np.eye(size)[0]) if isinstance(gate, Preparation) else gate[1]
    moved = matrix @ np.moveaxis(tensor, gate.columns, front).reshape(size, -1)
    return np.moveaxis(moved.reshape(tensor.shape), front, gate.columns)


def test_the_cores_gates_make_qiskits_state():
    circuit = QiskitCircuit(flattened(assorted(), ()), [0, 1, 3])
    tensor = np.eye(8)[0].reshape(2, 2, 2)
    for gate in circuit.gates():
        tensor = applied(gate, tensor)
    assert overlap(tensor, exact_state()) == pytest.approx(1)
    assert overlap(circuit.state_vector(), exact_state()) == pytest.approx(1)
    other = circuit.at(circuit.angles / 2)
    assert overlap(other.state_vector(), exact_state(0.5)) == pytest.approx(1)
    assert other.structure == circuit.structure and other.digest != circuit.digest
    assert other.at(circuit.angles).digest == circuit.digest


def test_a_product_formula_is_not_taken_for_the_exact_evolution():
    circuit = QuantumCircuit(1)
    circuit.append(gates.PauliEvolutionGate(SparsePauliOp(["X", "Z"]), 0.8), [0])
    found = QiskitCircuit(flattened(circuit, ()), [0])
    assert not any(isinstance(gate, Rotation) for gate in found.gates())
    assert abs(np.vdot(found.state_vector(), Statevector(circuit.decompose()))) == pytest.approx(1)


def test_all_kinds_of_gate_are_measured():
    observables = [SparsePauliOp(label) for label in ("XIYZ", "ZIIX", "IIXI")]
    [result] = estimator().run([(assorted(), observables)]).result()
    assert agrees(result, [exact_state().expectation_value(own).real for own in observables])


@pytest.mark.parametrize("kind", [gates.Initialize, gates.StatePreparation])
def test_a_prepared_state_is_simulated_once(kind):
    state, circuit = random_statevector(32, seed=4), QuantumCircuit(6)
    circuit.append(kind(state), [5, 0, 1, 2, 3])
    job = estimator().run([(circuit, ["ZIIIIX", "IIYZII"])])
    expected = [state.expectation_value(SparsePauliOp(own)).real for own in ("IIIXZ", "YZIII")]
    assert agrees(job.result()[0], expected) and job.job_ids == ()


def test_a_reset_is_run_and_leaves_no_vector():
    circuit = QuantumCircuit(2)
    circuit.ry(1.0, 0)
    circuit.cx(0, 1)
    circuit.reset(0)
    assert QiskitCircuit(flattened(circuit, ()), [0, 1]).state_vector() is None
    assert agrees(estimator().run([(circuit, "ZZ")]).result()[0], np.cos(1.0))


@pytest.mark.parametrize(
    "options",
    [
        {"symmetries": "auto"},
        {"symmetries": [(SparsePauliOp("ZZ"), -1)]},
        {"reference": True},
        {"symmetries": "auto", "reference": True},
    ],
)
def test_mitigation_removes_most_of_the_gates_noise(options):
    model = NoiseModel(["rz", "sx", "x", "cx"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cx")
    circuit = QuantumCircuit(2)
    circuit.x(1)
    circuit.append(gates.PauliEvolutionGate(HOPPING, Parameter("t")), [0, 1])
    exact = Statevector(circuit.assign_parameters([0.2]).decompose()).expectation_value(ENERGY).real
    raw, mitigated = (
        estimator(AerSimulator(noise_model=model), calibrate=False, **own)
        .run([(circuit, ENERGY, [0.2])], precision=0.01)
        .result()[0]
        for own in ({}, options)
    )
    assert abs(mitigated.data.evs - exact) < 0.7 * abs(raw.data.evs - exact)
    assert (mitigated.metadata["reference_shots"] > 0) == ("reference" in options)
