"""What PennyLane's own devices do: preprocessing, tracking, seeds, copies and threads."""

import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp
from threadpoolctl import threadpool_info, threadpool_limits

import pennylane_povm as povm
from tests.helpers import H3, agrees, ansatz3, exact, measure, qnode

SIMULATORS = ["default.qubit", "lightning.qubit", "default.mixed", "qiskit.aer"]


def device(**options):
    return qml.device("povm.qubit", **{"seed": 1, **options})


def energy():
    ansatz3()
    return qml.expval(H3)


@pytest.mark.parametrize("inner", SIMULATORS)
def test_the_device_level_shows_the_inner_decomposition(inner):
    def templates():
        qml.BasisState(np.array([1, 0, 1]), range(3))
        qml.StronglyEntanglingLayers(np.ones((2, 3, 3)), range(3))
        qml.Barrier([0, 1])
        qml.SingleExcitation(0.3, [0, 2])

    ours, theirs = (
        qml.specs(qnode(each, templates, qml.Z(0)), level="device")().resources.gate_types
        for each in (device(wires=3, device=inner), qml.device(inner, wires=3))
    )
    assert ours == theirs


@pytest.mark.parametrize(
    ("operations", "measurement", "shots"),
    [
        ([qml.QubitDensityMatrix(np.eye(2) / 2, 0)], qml.expval(qml.Z(0)), None),
        ([qml.QubitDensityMatrix(np.eye(2) / 2, 0)], qml.expval(qml.Z(0)), 10),
        ([qml.BitFlip(0.1, 0)], qml.sample(), 10),
        ([], qml.state(), 10),
        ([], qml.sample(), None),
    ],
)
def test_preprocessing_refuses_what_the_inner_device_would(operations, measurement, shots):
    tape = qml.tape.QuantumScript(operations, [measurement], shots=shots)
    with pytest.raises(qml.exceptions.DeviceError):
        device(wires=1).preprocess_transforms()([tape])


def test_inner_noise_is_added_once():
    damped = qml.noise.insert(
        qml.device("default.mixed", wires=1), qml.AmplitudeDamping, 0.3, "start"
    )
    model = qml.NoiseModel({qml.noise.op_eq(qml.X): qml.noise.partial_wires(qml.BitFlip, 0.2)})
    wrapped = povm.with_povm(qml.add_noise(damped, model), seed=1)

    def circuit():
        qml.X(0)
        return qml.expval(qml.Z(0)), qml.probs(0)

    for shots, tolerance in [(None, 1e-9), (20_000, 0.04)]:
        value, probs = qml.QNode(circuit, wrapped, shots=shots)()
        assert (value, probs[0]) == pytest.approx((-0.6, 0.2), abs=tolerance)


@pytest.mark.parametrize("inner", SIMULATORS)
@pytest.mark.parametrize("restored", [True, False])
def test_dynamic_wires(inner, restored):
    def ansatz():
        qml.RY(1.0, 0)
        for target in (1, 2):
            with qml.allocate(1, state="zero", restored=restored) as work:
                qml.CNOT([0, work[0]]), qml.CNOT([work[0], target]), qml.CNOT([0, work[0]])

    for wires in (5, None)[: 1 if inner == "qiskit.aer" else 2]:
        assert agrees(measure(ansatz, qml.Z(2), device=inner, wires=wires), np.cos(1.0))


def test_mid_circuit_measurements_follow_the_qnodes_options():
    def circuit(postselect=None):
        qml.RY(1.0, 0)
        qml.cond(qml.measure(0, postselect=postselect), qml.X)(1)
        return povm.expval(qml.Z(1))

    deferred = qml.QNode(circuit, device(), shots=4_000, mcm_method="deferred")
    assert agrees(povm.estimate(deferred)(), np.cos(1.0))
    assert deferred() == pytest.approx(np.cos(1.0), abs=0.06)
    assert deferred.update_shots(None)(postselect=1) == pytest.approx(-1)
    with pytest.raises(ValueError, match="postselection"):
        deferred(postselect=1)

    def samples():
        qml.H(0)
        qml.measure(0, postselect=1)
        return qml.sample(wires=0)

    options = {"shots": 200, "mcm_method": "deferred"}
    assert len(qml.QNode(samples, device(), postselect_mode="fill-shots", **options)()) == 200
    assert len(qml.QNode(samples, device(), postselect_mode="hw-like", **options)()) < 150
    assert len(qml.QNode(samples, device(), shots=200, mcm_method="one-shot")()) < 150


def test_measurements_without_wires_cover_the_observed_ones():
    node = qml.QNode(lambda: (qml.X(0), qml.expval(qml.Z(1)), qml.probs())[1:], device(), shots=100)
    assert node()[1].tolist() == [0, 0, 1, 0]


def test_the_tracker_has_the_usual_keys_once_for_each_tape():
    nodes = qnode(device()), qnode(qml.device("default.qubit"))
    with qml.Tracker(nodes[0].device) as ours, qml.Tracker(nodes[1].device) as theirs:
        values, _ = nodes[0](np.array([0.1, 0.2, 0.3])), nodes[1]()
    assert set(ours.history) == {*theirs.history, "jobs", "calibration_shots"}
    assert ours.history["results"] == values.tolist()
    assert ours.history["shots"] == [4_000] * 3
    assert ours.history["resources"][0].gate_types == theirs.history["resources"][0].gate_types


@pytest.mark.parametrize("shots", [1, 2, 7])
@pytest.mark.slow
def test_a_handful_of_shots_is_unbiased_and_flagged(shots):
    values = np.array(qnode(device(), shots=[(shots, 1_500)])())
    assert abs(values.mean() - exact()) < 4 * values.std() / np.sqrt(len(values)) < 0.35
    with pytest.warns(povm.POVMWarning, match="Too few shots"):
        assert not measure(shots=shots, shots_per_setting=50).reliable


def test_the_shot_adaptive_optimiser_descends():
    node = qnode(
        device(), lambda x: qml.RY(x[0], 0), qml.Hamiltonian([1, 0.5], [qml.Z(0), qml.X(0)])
    )
    optimiser, x = qml.ShotAdaptiveOptimizer(min_shots=10, stepsize=0.5), pnp.array([2.0])
    for _ in range(5):
        x = optimiser.step(node, x)
    assert np.cos(x[0]) + 0.5 * np.sin(x[0]) < -0.4  # from 0.04


def seeded_devices():
    yield from ({}, {"seed": "global"}, {"seed": [1, 2]}, {"seed": np.random.SeedSequence(3)})
    yield {"seed": np.random.PCG64(3)}
    yield {"device": "default.mixed"}
    yield {"device": "qiskit.aer", "wires": 3}


def test_seeds_repeat_in_all_their_forms():
    def values(seed):
        np.random.seed(seed)  # noqa: NPY002
        return [qnode(qml.device("povm.qubit", **options))() for options in seeded_devices()]

    first, other = values(0), values(1)
    assert first == values(0)
    assert [a == b for a, b in zip(first, other, strict=True)] == [0, 0, 1, 1, 1, 0, 0]
    assert len({qnode(qml.device("povm.qubit", seed=None))() for _ in range(2)}) == 2


@pytest.mark.parametrize("inner", SIMULATORS)
def test_a_wrapped_device_brings_its_seed(inner):
    keyword = "seed_simulator" if inner == "qiskit.aer" else "seed"
    first, again, other = (
        qnode(povm.with_povm(qml.device(inner, wires=3, **{keyword: seed})))() for seed in (5, 5, 6)
    )
    assert first == again != other


@pytest.mark.optional
def test_jax_keys_are_seeds():
    jax = pytest.importorskip("jax")
    for make in (jax.random.PRNGKey, jax.random.key):
        first, again, other = (qnode(device(seed=make(n)))() for n in (1, 1, 2))
        assert first == again != other
        inners = (qml.device("default.qubit", seed=make(1)) for _ in range(2))
        assert len({qnode(povm.with_povm(inner))() for inner in inners}) == 1


@pytest.mark.parametrize("shots", [None, 20_000])
@pytest.mark.optional
def test_a_traced_key_seeds_a_compiled_function(shots):
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)

    def value(angle, key):
        return qnode(device(seed=key), lambda x: qml.RY(x, 0), qml.Z(0), shots)(angle)

    compiled, keys = jax.jit(value), [jax.random.key(n) for n in (1, 1, 2)]
    first, again, other = (compiled(0.7, key) for key in keys)
    assert first == again == pytest.approx(np.cos(0.7), abs=0.02)
    assert (first != other) == bool(shots)
    assert first == pytest.approx(value(0.7, keys[0]))
    assert jax.jit(jax.grad(value))(0.7, keys[0]) == pytest.approx(-np.sin(0.7), abs=0.02)


@pytest.mark.parametrize("inner", ["reference.qubit", "qiskit.aer"])
def test_whatever_a_qnode_accepts_can_be_wrapped(inner):
    plain = qml.device(inner, wires=3)
    for each in {plain, getattr(plain, "target_device", plain)}:
        options = {"seed": 1, "calibrate": False, "shots_per_setting": 20}
        assert agrees(povm.estimate(qnode(povm.with_povm(each, **options), shots=1_000))(), exact())
    assert (
        qnode(
            povm.with_povm(qml.device("default.qutrit", wires=1)),
            lambda: qml.TShift(0),
            qml.GellMann(0, 3),
            None,
        )()
        == -1
    )


def test_devices_that_simulate_no_qubits_can_be_wrapped():
    @qml.qnode(povm.with_povm(qml.device("default.gaussian", wires=1)))
    def position(x):
        qml.Displacement(x, 0, 0)
        return qml.expval(qml.QuadX(0))

    assert qml.grad(position)(pnp.array(0.3)) == pytest.approx(2)
    with qml.Tracker(null := device(device="null.qubit")) as tracker:
        qnode(null)()
    assert tracker.totals["shots"] == 4_000


@pytest.mark.parametrize("inner", SIMULATORS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda node: pickle.loads(pickle.dumps(node))])
def test_a_used_qnode_can_be_copied_and_the_copies_share_nothing(inner, clone):
    node = qml.QNode(energy, device(wires=3, device=inner), shots=2_000)
    node()
    if inner != "qiskit.aer":
        node.update_shots(None)()
    one, other = clone(node), clone(node)
    node()
    assert one() == other() == pytest.approx(exact(), abs=0.2)


@pytest.mark.parametrize("shared", [False, True])
def test_threads_do_not_disturb_each_other(shared):
    common = device(wires=6, device="lightning.qubit")
    observable = qml.Z(0)  # made in a thread, it could land in the circuit of another

    def error(angle):
        def ansatz():
            for wire in [*range(6)] * 5:
                qml.RY(angle / 5, wire)

        own = common if shared else device(wires=6, device="lightning.qubit")
        return abs(qnode(own, ansatz, observable, 2_000)() - np.cos(angle))

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)  # makes races frequent
    try:
        with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
            before = threadpool_info()
            assert max(pool.map(error, np.linspace(0, 6, 60))) < 0.15
            assert threadpool_info()[: len(before)] == before
    finally:
        sys.setswitchinterval(interval)
