"""What the compiler must merge, and what must survive it: barriers, varied angles and folds."""

import numpy as np
import pennylane as qml
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import StatePreparation, XGate
from qiskit.quantum_info import Statevector, partial_trace
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pennylane_povm as povm
from pennylane_povm.backends.pennylane.qiskit_devices import QiskitDeviceSampler
from pennylane_povm.backends.qiskit import layout as qiskit_layout

WIRES = [0, 1, 2, 3]


def sampler_on(backend, **options):
    return QiskitDeviceSampler(qml.device("qiskit.remote", wires=4, backend=backend, **options))


def place_all(sampler, *circuits):
    """As the device places the circuits of one call."""
    for operations in circuits:
        sampler.place(operations, WIRES, {})
    sampler.recompile()
    return [sampler.place(operations, WIRES, {}) for operations in circuits]


def pair_gates_of(circuit):
    return [item.qubits for item in circuit.data if item.operation.name in ("cx", "cz", "ecr")]


def exchange(angle, wires):
    """Three CNOTs with numbers for angles, and five with symbols."""
    return [gate(angle, wires) for gate in (qml.IsingXX, qml.IsingYY, qml.IsingZZ)]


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
    exact = qml.execute([tape], qml.device("default.qubit"))[0]
    return np.allclose(found, exact, atol=1e-4)  # Qiskit's synthesis rounds off tiny angles


@pytest.mark.parametrize(
    ("name", "fractional"), [("FakeTorino", False), ("FakeTorino", True), ("FakeKyiv", False)]
)
def test_folds_scale_the_gates_and_end_on_the_same_qubits(cloud, name, fractional):
    sampler = sampler_on(cloud.backend(name, fractional=fractional))
    [plain] = place_all(sampler, folded(1))
    for scale in (1, 1.8, 3, 3.8, 5):
        [placed] = place_all(sampler, folded(scale))
        assert placed.sites == plain.sites
        assert prepares(placed, folded(1))
        tolerance = 0.12 * (scale % 2 != 1)
        growth = placed.circuit.num_nonlocal_gates() / plain.circuit.num_nonlocal_gates()
        assert growth == pytest.approx(scale, abs=tolerance + 1e-9)
    assert placed.circuit.count_ops()["sx"] == 5 * plain.circuit.count_ops()["sx"]


@pytest.mark.parametrize("scale", [1.8, 3])
def test_a_gradient_may_shift_any_one_copy_of_an_angle(cloud, scale):
    sampler, tape = sampler_on(cloud.backend()), qml.tape.QuantumScript(folded(scale))
    [plain] = place_all(sampler, folded(1))
    for index, angle in list(enumerate(tape.get_parameters()))[1:]:
        shifted = tape.bind_new_parameters([angle + 1.0], [index]).operations
        [placed] = place_all(sampler, shifted)
        assert placed.sites == plain.sites
        assert prepares(placed, shifted)
        assert placed.circuit.num_nonlocal_gates() > 1.6 * plain.circuit.num_nonlocal_gates()


def test_circuits_that_only_begin_like_folds_are_compiled_whole(cloud):
    sampler, turn = sampler_on(cloud.backend()), qml.QubitUnitary(qml.SX.compute_matrix(), 0)
    other = qml.adjoint(qml.QubitUnitary(qml.H.compute_matrix(), 0))
    for operations in (folded(3)[:-2], [*folded(3), qml.H(0)], [turn, other, turn]):
        assert prepares(*place_all(sampler, operations), operations)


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


def test_barriers_and_varied_angles_at_zero_keep_their_gates(cloud):
    sampler = sampler_on(cloud.backend("FakeTorino"))

    def pair_gates(operations):
        return place_all(sampler, operations)[0].circuit.num_nonlocal_gates()

    assert pair_gates([qml.CNOT([0, 1]), qml.Barrier([0, 1])] * 5) == 5
    assert pair_gates([qml.CNOT([0, 1]), qml.Barrier()] * 5) == 5
    assert pair_gates([qml.CNOT([0, 1]), qml.Barrier([0, 1], only_visual=True)] * 5) == 1
    assert pair_gates(ansatz(0.4)) > 10
    assert pair_gates(ansatz(0.0)) == pair_gates(ansatz(0.4)) > 10


@pytest.mark.parametrize("options", [{}, {"initial_layout": [1, 2, 3, 4]}])
def test_only_angles_that_vary_cost_gates(cloud, options):
    def circuit(first, second):
        return [qml.H(1), qml.CNOT([1, 2]), *exchange(first, [0, 1]), *exchange(second, [2, 3])]

    sampler, sites = sampler_on(cloud.backend(), **options), set()
    for points, gates in [([(0, 0.4)], 4), ([(0.3, 0.4), (0.5, 0.4)], 9), ([(0, 0.1)], 11)]:
        circuits = [circuit(*point) for point in points]
        for operations, placed in zip(circuits, place_all(sampler, *circuits), strict=True):
            assert placed.circuit.num_nonlocal_gates() == gates
            assert prepares(placed, operations)
            sites.add(placed.sites)
    assert len(sites) == 1


@settings(max_examples=6, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32), tiny=st.booleans(), pinned=st.booleans())
def test_merged_circuits_make_the_same_state_on_the_same_qubits(seed, tiny, pinned):
    rng = np.random.default_rng(seed)
    state = rng.normal(size=(8, 2)) @ [1, 1j] * 10 ** rng.uniform(-18 * tiny, 0, 8)
    start = qml.StatePrep(state, rng.permutation(4)[:3].tolist(), normalize=True)
    pairs = [rng.permutation(4)[:2].tolist() for _ in range(3)]
    circuits = [
        [start, *exchange(0.4, pairs[0]), qml.CRY(x, pairs[1]), *exchange(0.7, pairs[2])]
        for x in (0.0, 0.9)
    ]
    sampler = sampler_on(FakeManilaV2(), **({"initial_layout": [3, 2, 1, 0]} if pinned else {}))
    placed = [*place_all(sampler, circuits[0]), *place_all(sampler, *circuits)]
    assert all(map(prepares, placed, [circuits[0], *circuits]))
    assert len({each.sites for each in placed}) == 1
    assert pair_gates_of(placed[1].circuit) == pair_gates_of(placed[2].circuit)


@pytest.mark.parametrize("kind", [qml.StatePrep, qml.AmplitudeEmbedding])
def test_a_state_gets_qiskits_gates_unless_they_are_wrong(monkeypatch, kind):
    operations = [kind(np.random.default_rng(0).normal(size=16), WIRES, normalize=True)]

    def pair_gates():
        [placed] = place_all(QiskitDeviceSampler(qml.device("qiskit.aer", wires=4)), operations)
        assert prepares(placed, operations)
        return placed.circuit.num_nonlocal_gates()

    assert pair_gates() <= 2**4 - 4 - 1  # the bound of Iten et al.
    real = StatePreparation._define_synthesis_isom
    spoiled = lambda gate: real(gate).compose(XGate(), [0])  # noqa: E731
    monkeypatch.setattr(StatePreparation, "_define_synthesis_isom", spoiled)
    assert pair_gates() > 2**4 - 4 - 1


@pytest.mark.parametrize(("level", "gates"), [(None, 1 + 1 + 3), (1, 3 * 6)])
def test_only_blocks_that_start_from_zeros_become_one_cnot(level, gates):
    operations = [qml.X(1), qml.RY(0.3, 2), *exchange(0.4, [1, 0]), *exchange(0.5, [2, 3])]
    operations += exchange(0.6, [1, 2])
    [placed] = place_all(sampler_on(FakeManilaV2(), optimization_level=level), operations)
    assert placed.circuit.num_nonlocal_gates() == gates
    assert prepares(placed, operations)


def noisy_exchange(**options):
    """⟨ZZ⟩ is 1 without noise, and each CNOT multiplies it by 0.9."""
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), ["cx"])
    options |= {"noise_model": noise, "calibrate": False, "seed": 1}

    @qml.qnode(qml.device("povm.qubit", wires=2, device="qiskit.aer", **options), shots=20_000)
    def circuit(angle):
        qml.Barrier([0, 1])  # so that the block is not known to start from |00⟩
        exchange(angle, [0, 1])
        return qml.expval(qml.Z(0) @ qml.Z(1))

    return circuit


def test_a_fixed_block_has_the_noise_of_three_gates_and_a_broadcast_of_five_throughout():
    circuit = noisy_exchange()
    assert circuit(0.4) == pytest.approx(0.9**3, abs=0.03)
    assert circuit(np.array([0.4, 0.0, 0.5])) == pytest.approx([0.9**5] * 3, abs=0.03)


@pytest.mark.parametrize(
    ("reference", "angles"), [(True, [0.0, 0.4]), (np.full(3, np.pi / 2), [np.pi / 2, 0.4])]
)
def test_a_reference_has_the_gates_of_its_circuit_when_an_angle_starts_to_vary(reference, angles):
    results = list(map(povm.estimate(noisy_exchange(reference=reference)), angles))
    assert all(abs(result.value - 1) <= 4 * result.stderr + 1e-9 for result in results)
    assert (results[1].reference_shots == 0) == (reference is True)


def test_a_descent_from_zero_keeps_its_qubits_and_stops_compiling(monkeypatch):
    options = {"device": "qiskit.remote", "backend": FakeManilaV2(), "adapt": False, "seed": 1}
    device = qml.device("povm.qubit", wires=3, calibrate=1_000, **options)

    @qml.qnode(device, shots=300)
    def energy(x):
        qml.H(0), qml.CRY(x[0], [0, 1]), qml.IsingXX(x[1], [0, 2]), exchange(0.4, [1, 2])
        return qml.expval(qml.X(1) + qml.Y(0) @ qml.X(2))

    x, descent = qml.numpy.zeros(2), qml.GradientDescentOptimizer(0.3)
    energy(x)
    first = device.records[0]
    x = descent.step(energy, x)
    monkeypatch.delattr(qiskit_layout, "transpile")
    descent.step(energy, x)
    for record in device.records:
        assert record.calibration.qubits == first.calibration.qubits
        assert record.calibration is first.calibration
