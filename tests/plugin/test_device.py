import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp
from scipy.sparse import csr_matrix

import pennylane_povm as povm
from tests.helpers import H3, agrees, ansatz3, exact, h2, h2_ansatz, measure, qnode

MATRIX = np.array([[1, 2j, 0, 0.5], [-2j, 0, 1, 0], [0, 1, -1, 0], [0.5, 0, 0, 2]])


def device(**options):
    return qml.device("povm.qubit", **{"seed": 1, **options})


def slope(angle):
    return (exact(ansatz3, H3, angle + 1e-5) - exact(ansatz3, H3, angle - 1e-5)) / 2e-5


def test_all_ways_to_wrap_agree_and_seeds_repeat():
    def circuit(measurement):
        ansatz3()
        return measurement(H3)

    # With shots enough for tilts, `povm.estimate` would turn them further than a plain call does.
    plain = qml.QNode(circuit, qml.device("default.qubit", wires=3), shots=1_000)
    wrapped = povm.with_povm(plain, seed=4)
    values = [
        wrapped(povm.expval),
        povm.with_povm(plain, seed=4)(qml.expval),
        plain.update(device=povm.with_povm(plain.device, seed=4))(povm.expval),
        povm.estimate(povm.with_povm(plain, seed=np.random.default_rng(4)))(povm.expval).value,
    ]
    assert len(set(map(float, values))) == 1
    assert wrapped(povm.expval) != values[0]
    assert plain.device.name == "default.qubit"


@pytest.mark.parametrize("inner", ["default.qubit", "lightning.qubit", "default.mixed"])
def test_inner_devices_with_and_without_shots(inner):
    result = measure(device=inner, wires=4)
    assert agrees(result, exact())
    assert result.value == measure(device=inner, wires=4).value
    assert (result.calibration_shots > 0) == (inner == "default.mixed")
    assert result.record.estimate(H3).value == pytest.approx(result.value, abs=1e-12)
    analytic = measure(device=inner, wires=4, shots=None)
    assert (analytic.value, analytic.stderr) == (pytest.approx(exact()), 0)


@pytest.mark.parametrize(
    "observable",
    [
        qml.Hamiltonian([0.5, -0.3], [qml.X(0) @ qml.Z(2), qml.Y(1)]),
        2.0 * qml.prod(qml.X(0), qml.Y(2)),
        qml.sum(qml.Z(1), qml.Z(1), qml.X(0), -qml.X(0)),
        (0.5 + 0j) * qml.Z(2),
        1j * qml.X(0) @ qml.Y(0),
        qml.Hadamard(1),
        qml.Hermitian(MATRIX, [2, 0]),
        qml.Hermitian(MATRIX, [2, 0]) @ qml.Z(1) + 0.5 * qml.Projector([1], [1]),
        qml.Projector(np.array([0.6, 0.8j]), [2]),
        qml.SparseHamiltonian(csr_matrix(MATRIX), [1, 2]),
    ],
    ids=lambda observable: observable.name,
)
def test_observables_as_users_bring_them(observable):
    state = qml.matrix(ansatz3, wire_order=range(3))()[:, 0]
    truth = np.vdot(state, qml.matrix(observable, wire_order=range(3)) @ state).real
    result = measure(ansatz3, observable, 20_000)
    assert agrees(result, truth)
    assert result.stderr < 0.04
    assert result.observable is observable or observable.name == "SparseHamiltonian"


def test_tapered_and_qiskit_operators():
    from qiskit.quantum_info import SparsePauliOp

    generators = qml.symmetry_generators(h2())
    sector = qml.qchem.optimal_sector(h2(), generators, 2)
    tapered = qml.taper(h2(), generators, qml.paulix_ops(generators, 4), sector)
    converted = qml.from_qiskit_op(SparsePauliOp(["XIZ", "IYY"], [0.5, -1]))
    for observable in (tapered, converted):
        assert agrees(measure(ansatz3, observable), exact(ansatz3, observable).real)


@pytest.mark.parametrize(
    ("observable", "value"), [(2.5 * qml.I(), 2.5), (qml.I(1), 1), (qml.X(0) - qml.X(0), 0)]
)
@pytest.mark.parametrize("duals", ["learned", "canonical"])
def test_constants_are_exact(observable, value, duals):
    result = measure(ansatz3, observable, duals=duals)
    assert (result.value, result.stderr, result.reliable) == (value, 0, True)


def test_labels_templates_and_idle_wires():
    wires = ["b", 7, "a"]
    weights = np.random.default_rng(0).normal(size=(2, 3, 3))

    def ansatz():
        qml.StronglyEntanglingLayers(weights, wires)

    observable = qml.X("a") @ qml.Z(7) + qml.Z("idle")
    for register in (None, ["unused", "a", "idle", "b", 7]):
        assert agrees(measure(ansatz, observable, wires=register), exact(ansatz, observable))


def test_several_measurements_share_shots_and_keep_their_structure():
    def circuit():
        ansatz3()
        return {"energy": povm.expval(H3), "rest": [qml.probs([0]), qml.expval(qml.X(1))]}

    node = qml.QNode(circuit, device(wires=3), shots=8_000)
    with qml.Tracker(node.device) as tracker:
        values = node()
    assert tracker.totals["shots"] == 2 * 8_000  # the POVM, and the probabilities
    assert values["rest"][0][0] == pytest.approx(np.cos(0.35) ** 2, abs=0.02)
    assert values["energy"] == pytest.approx(exact(), abs=0.1)
    results = povm.estimate(node)()
    assert results["energy"].record is results["rest"][1].record
    assert agrees(results["rest"][1], exact(ansatz3, qml.X(1)))
    assert results["rest"][0].shape == (2,)


def test_broadcasting_and_shot_vectors():
    angles = np.array([0.2, 1.4, 2.5])
    truth = [exact(ansatz3, H3, angle) for angle in angles]

    def circuit(angle):
        ansatz3(angle)
        return povm.expval(H3), qml.sample(wires=[0])

    node = qml.QNode(circuit, device(), shots=[3_000, (5_000, 2)])
    values, results = node(angles), povm.estimate(node)(angles)
    np.testing.assert_allclose([value for value, _ in values], [truth] * 3, atol=0.12)
    assert [sample.shape[1] for _, sample in values] == [3_000, 5_000, 5_000]
    assert not np.allclose(values[1][0], values[2][0])
    assert [row[0].shots for row, _ in results] == [3_000, 5_000, 5_000]
    assert all(map(agrees, results[0][0], truth))


@pytest.mark.parametrize("shots", [None, 20_000])
@pytest.mark.parametrize("duals", ["learned", "canonical"])
def test_gradients_in_angles_and_coefficients(shots, duals):
    @qml.qnode(device(duals=duals), shots=shots)
    def circuit(angle, scale):
        ansatz3(angle)
        return povm.expval(qml.Hamiltonian([scale, 0.5], [qml.Z(2), qml.X(1)]))

    found = qml.grad(circuit)(pnp.array(0.7), pnp.array(2.0))
    truth = qml.grad(circuit.update(device=qml.device("default.qubit")).update_shots(None))
    np.testing.assert_allclose(
        found, truth(pnp.array(0.7), pnp.array(2.0)), atol=0.1 if shots else 1e-9
    )


def test_shifted_circuits_get_designs_of_their_own():
    @qml.qnode(device(), shots=20_000)
    def circuit(angle):
        ansatz3(angle)
        return povm.expval(H3)

    assert qml.grad(circuit)(pnp.array(0.7)) == pytest.approx(slope(0.7), abs=0.04)
    assert [record.rounds for record in circuit.device.records] == [2, 2]
    qml.grad(circuit)(pnp.array(0.75))
    [plus], [minus] = (record._rounds for record in circuit.device.records)
    assert not np.array_equal(plus.fixed.expected, minus.fixed.expected)


@pytest.mark.optional
@pytest.mark.parametrize("interface", ["jax", "jit", "torch"])
def test_other_interfaces(interface):
    @qml.qnode(device(), shots=20_000)
    def circuit(angle):
        ansatz3(angle)
        return povm.expval(H3)

    if interface == "torch":
        angle = pytest.importorskip("torch").tensor(0.7, requires_grad=True)
        circuit(angle).backward()
        found = angle.grad
    else:
        jax = pytest.importorskip("jax")
        jax.config.update("jax_enable_x64", True)
        angle = jax.numpy.array(0.7)
        found = (jax.jit(jax.grad(circuit)) if interface == "jit" else jax.grad(circuit))(angle)
    assert float(found) == pytest.approx(slope(0.7), abs=0.04)
    assert agrees(povm.estimate(circuit)(angle), exact())


@pytest.mark.parametrize("optimiser", [qml.GradientDescentOptimizer(0.4), qml.AdamOptimizer(0.03)])
def test_vqe_finds_the_ground_state(optimiser):
    energy, angle = qnode(device(wires=4), h2_ansatz, h2(), 5_000), pnp.array(0.0)
    for _ in range(10):
        angle = optimiser.step(energy, angle)
    ground = np.linalg.eigvalsh(qml.matrix(h2()))[0]
    assert exact(h2_ansatz, h2(), angle) - ground < 1.6e-3


def test_draw_specs_and_tracker():
    @qml.qnode(device(), shots=1_003)
    def circuit():
        ansatz3()
        return povm.expval(H3)

    with qml.Tracker(circuit.device) as tracker:
        for level in ("user", "device"):
            assert "povm.expval" in qml.draw(circuit, level=level)()
            assert qml.specs(circuit, level=level)().resources.num_gates == 6
        assert not tracker.totals
        circuit()
    assert (tracker.totals["shots"], tracker.totals["batches"]) == (1_003, 1)


def test_the_measurement_shows_its_observable_to_pennylane():
    z, x = povm.expval(qml.Z(0)), povm.expval(qml.X(0))
    assert z.hash != x.hash
    assert not qml.equal(z, x)
    assert qml.equal(qml.map_wires(z, {0: "a"}), povm.expval(qml.Z("a")))
    assert qml.equal(qml.pytrees.unflatten(*qml.pytrees.flatten(x)), x)
    tapes = [qml.tape.QuantumScript([], [measurement]) for measurement in (z, x)]
    assert qml.execute(tapes, device(), cache=True) == (1, 0)


def test_qnode_transforms_are_applied():
    node = qml.transforms.cancel_inverses(qnode(qml.device("default.qubit")))
    assert agrees(povm.estimate(povm.with_povm(node, seed=1))(), exact())
    split = qml.transforms.split_non_commuting(qnode(device()))
    assert split() == pytest.approx(exact(), abs=0.15)
    assert agrees(povm.estimate(split)(), exact())


def test_named_and_allocated_ancillas_on_any_device():
    options = {"calibrate": False, "adapt": False}
    named = povm.Dilation(ancillas=["x", "y", "z"])
    assert agrees(measure(device="default.mixed", wires=3, family=named, **options), exact())
    small = qml.device("default.mixed", wires=4, seed=1)
    with pytest.raises(ValueError, match="Too few ancillas"):
        measure(device=small, family="dilation", **options)
    mixed = measure(device=small, family="mixed", **options)
    assert agrees(mixed, exact())
    assert mixed.record.outcomes.max(axis=0).tolist() == [3, 1, 1]


def test_progress_is_quiet_unless_asked_for(capsys):
    povm.estimate(qnode(device()))()
    assert capsys.readouterr().err == ""
    povm.estimate(qnode(device()), progress=True)()
    assert "shot" in capsys.readouterr().err
