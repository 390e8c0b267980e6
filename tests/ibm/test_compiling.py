"""What must survive the compiler: barriers, gates with zero angles, and the folds of ZNE."""

import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, partial_trace
from qiskit_aer.noise import NoiseModel, depolarizing_error

from pennylane_povm.samplers.qiskit import QiskitSampler

WIRES = [0, 1, 2, 3]


def sampler_on(backend):
    return QiskitSampler(qml.device("qiskit.remote", wires=4, backend=backend))


def ansatz(angle=0.4):
    return [
        qml.DoubleExcitation(angle, WIRES),
        qml.Rot(0.1, 0.2, 0.3, 1),
        qml.adjoint(qml.S(1)),
        qml.IsingZZ(angle, [0, 2]),
        qml.SingleExcitation(angle, [1, 3]),
    ]


def folded(scale):
    """As mitigate_with_zne has it, with the state preparation outside the folds."""
    [tape], _ = qml.noise.fold_global(qml.tape.QuantumScript(ansatz()), scale)
    return [qml.BasisState(np.array([1, 1, 0, 0]), WIRES), *tape.operations]


def prepares(placed, operations):
    """Whether the compiled circuit leaves the operations' state on the measured qubits."""
    gates = [item for item in placed.circuit.data if item.name != "barrier"]
    ends = [placed.circuit.qubits[site.qubit] for site in reversed(placed.sites)]
    used = list(dict.fromkeys([*ends, *(qubit for item in gates for qubit in item.qubits)]))
    small = QuantumCircuit(len(used))
    for item in gates:
        small.append(item.operation, [used.index(qubit) for qubit in item.qubits])
    found = partial_trace(Statevector(small), range(len(ends), len(used))).data
    tape = qml.tape.QuantumScript(operations, [qml.density_matrix(WIRES)])
    return np.allclose(found, qml.execute([tape], qml.device("default.qubit"))[0])


@pytest.mark.parametrize(
    ("name", "fractional"), [("FakeTorino", False), ("FakeTorino", True), ("FakeKyiv", False)]
)
def test_folds_scale_the_gates_and_end_on_the_same_qubits(cloud, name, fractional):
    sampler = sampler_on(cloud.backend(name, fractional=fractional))
    plain = sampler.place(folded(1), WIRES, {})
    for scale in (1, 1.8, 3, 3.8, 5):
        placed = sampler.place(folded(scale), WIRES, {})
        assert placed.sites == plain.sites
        assert prepares(placed, folded(1))
        tolerance = 0.12 * (scale % 2 != 1)
        growth = placed.circuit.num_nonlocal_gates() / plain.circuit.num_nonlocal_gates()
        assert growth == pytest.approx(scale, abs=tolerance + 1e-9)
    assert placed.circuit.count_ops()["sx"] == 5 * plain.circuit.count_ops()["sx"]


@pytest.mark.parametrize("scale", [1.8, 3])
def test_a_gradient_may_shift_any_one_copy_of_an_angle(cloud, scale):
    sampler, tape = sampler_on(cloud.backend()), qml.tape.QuantumScript(folded(scale))
    plain = sampler.place(folded(1), WIRES, {})
    for index, angle in list(enumerate(tape.get_parameters()))[1:]:
        shifted = tape.bind_new_parameters([angle + 1.0], [index]).operations
        placed = sampler.place(shifted, WIRES, {})
        assert placed.sites == plain.sites
        assert prepares(placed, shifted)
        assert placed.circuit.num_nonlocal_gates() > 1.6 * plain.circuit.num_nonlocal_gates()


def test_circuits_that_only_begin_like_folds_are_compiled_whole(cloud):
    sampler, turn = sampler_on(cloud.backend()), qml.QubitUnitary(qml.SX.compute_matrix(), 0)
    other = qml.adjoint(qml.QubitUnitary(qml.H.compute_matrix(), 0))
    for operations in (folded(3)[:-2], [*folded(3), qml.H(0)], [turn, other, turn]):
        assert prepares(sampler.place(operations, WIRES, {}), operations)


@pytest.mark.parametrize("marker", [lambda: None, qml.Snapshot, lambda: qml.Barrier([0, 1, 2])])
def test_zero_noise_extrapolation_removes_most_gate_noise(marker):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.12, 2), ["cx"])
    options = {"noise_model": noise, "calibrate": False, "seed": 1}

    device = qml.device("povm.qubit", wires=3, device="qiskit.aer", **options)

    @qml.qnode(device, shots=40_000)
    def bell():
        qml.H(0), qml.CNOT([0, 1]), marker()
        return qml.expval(qml.Z(0) @ qml.Z(1))

    extrapolate = qml.noise.richardson_extrapolate
    value = qml.noise.mitigate_with_zne(bell, [1, 3, 5], qml.noise.fold_global, extrapolate)()
    assert value == pytest.approx(1, abs=0.03)  # 0.88 without it
    assert [record.wires for record in device.records] == [(0, 1)] * 3


def test_barriers_and_zero_angles_keep_their_gates(cloud):
    sampler = sampler_on(cloud.backend("FakeTorino"))

    def pair_gates(operations):
        return sampler.place(operations, WIRES, {}).circuit.num_nonlocal_gates()

    assert pair_gates([qml.CNOT([0, 1]), qml.Barrier([0, 1])] * 5) == 5
    assert pair_gates([qml.CNOT([0, 1]), qml.Barrier()] * 5) == 5
    assert pair_gates([qml.CNOT([0, 1]), qml.Barrier([0, 1], only_visual=True)] * 5) == 1
    assert pair_gates(ansatz(0.0)) == pair_gates(ansatz(0.4)) > 10
