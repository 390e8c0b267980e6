"""default.mixed's quick path against the device's own probabilities, and against its circuits."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pennylane_povm.backends.choice import sampler_for
from pennylane_povm.backends.pennylane.device import DeviceSampler, stage_gates
from pennylane_povm.backends.simulation import noisy_state
from pennylane_povm.backends.simulation.channels import NeedsCircuits
from tests.backends.exact import (
    assert_distribution,
    by_outcome,
    random_request,
    run,
    simulated_probabilities,
)
from tests.helpers import FRAGILE, agrees, exact, flip_noise, measure, random_state

WIRES = ["b", 0, "a"]
STEPS = ["s", "sacsa", "ss"]
GATES = [
    qml.RY(0.7, "b"),
    qml.RX(1.1, 0),
    qml.CNOT(["b", "a"]),
    qml.Barrier(WIRES),
    qml.CRX(0.9, ["a", "b"]),
    qml.Toffoli(["a", 0, "b"]),
    qml.Rot(0.3, -0.5, 0.2, 0),
]
ROT, SAMPLE = qml.noise.op_eq(qml.Rot), qml.noise.meas_eq(qml.sample)
ANY = qml.BooleanFn(lambda op: True)


def mixed(**options):
    return qml.device("default.mixed", **options)


def with_noise(gates, measurements=None):
    return qml.add_noise(mixed(), qml.NoiseModel(gates, measurements))


def damp(op, **_):
    for wire in op.wires:
        qml.AmplitudeDamping(0.2 if wire == "b" else 0.1, [wire])


def before_and_after(op, **_):
    qml.RX(0.3, op.wires[:1])
    qml.apply(op)
    qml.PhaseDamping(0.3, op.wires[:1])


def by_angle(op, **_):
    qml.BitFlip(abs(op.parameters[1]) / 7, op.wires)


def crosstalk(op, **_):
    qml.PauliError("XY", 0.2, ["a", "b"])


class Subclass(qml.devices.DefaultMixed):
    def execute(self, circuits, execution_config=None):
        flipped = [c.copy(operations=[*c.operations, qml.BitFlip(0.3, "a")]) for c in circuits]
        return super().execute(flipped, execution_config)


def patched():
    device = mixed()
    device.execute = Subclass().execute
    return device


QUICK = {
    "no noise": mixed,
    "readout_prob": lambda: mixed(readout_prob=0.1),
    "readout_prob of zero": lambda: mixed(readout_prob=0),
    "readout model": lambda: qml.add_noise(mixed(), flip_noise({"b": 0.2, 0: 0.1})),
    "every gate": lambda: with_noise({ANY: damp}, {SAMPLE: damp}),
    "before the gate": lambda: with_noise({ROT: before_and_after}),
    "angles of the ansatz": lambda: with_noise(
        {qml.noise.op_eq(qml.RX): lambda op, **_: qml.BitFlip(op.data[0] / 4, op.wires)}
    ),
    "an unmeasured wire": lambda: with_noise(
        {qml.noise.op_eq(qml.CRX): lambda op, **_: qml.CRY(1.0, ["a", "bath"])}
    ),
    "insert at the start": lambda: qml.noise.insert(mixed(), qml.BitFlip, 0.2, position="start"),
    "stacked transforms": lambda: qml.add_noise(
        qml.noise.insert(mixed(readout_prob=0.05), qml.DepolarizingChannel, 0.05),
        noise_model=qml.NoiseModel({ROT: qml.noise.partial_wires(qml.AmplitudeDamping, 0.1)}),
    ),
}
SLOW = {
    "noise by angle": lambda: with_noise({ROT: by_angle}),
    "rare angles": lambda: with_noise(
        {ROT & qml.BooleanFn(lambda op: op.data[1] < -1): damp},
    ),
    "an undone rotation": lambda: with_noise({ROT: lambda op, **_: qml.adjoint(op)}),
    "crosstalk": lambda: with_noise({ROT: crosstalk}),
    "correlated readout": lambda: with_noise({}, {SAMPLE: crosstalk}),
    "another transform": lambda: qml.transforms.single_qubit_fusion(with_noise({ROT: damp})),
    "subclass": Subclass,
    "subclass with noise": lambda: qml.add_noise(Subclass(), flip_noise({})),
    "patched": patched,
}


def request_for(sampler, gates=GATES, **options):
    return random_request(sampler.place(gates, WIRES, {0: None}), STEPS, **options)


def device_probabilities(device, request):
    """The device's analytic answer for the tape that it makes of each setting."""

    def probabilities(setting):
        gates = [] if request.blank else list(request.placed.circuit)
        for site, stage, row in zip(request.placed.sites, request.stages, setting, strict=True):
            gates += stage_gates(site, stage.steps, stage.angles[row])
        tape = qml.tape.QuantumScript(gates, [qml.sample(wires=request.read_out)], shots=1)
        [tape], _ = device.preprocess()[0]([tape])
        tape = tape.copy(measurements=[qml.probs(request.read_out)], shots=None)
        flips, plain = device.readout_err or 0, copy.copy(device)
        plain.readout_err = None
        confusion = reduce(np.kron, [[[1 - flips, flips], [flips, 1 - flips]]] * 4)
        return by_outcome(request, plain.execute([tape])[0] @ confusion)

    return probabilities


@pytest.mark.parametrize("blank", [False, True])
@pytest.mark.parametrize("name", QUICK)
def test_quick_path_and_circuits_have_the_devices_distribution(name, blank):
    device = QUICK[name]()
    sampler = sampler_for(device)
    request = request_for(sampler, blank=blank)
    truth, simulation = device_probabilities(device, request), sampler.simulation(request)
    setting = request.settings[0]
    found = simulated_probabilities(simulation, request, setting)
    np.testing.assert_allclose(found, truth(setting), atol=1e-10)
    with qml.Tracker(device) as tracker:
        outcomes = run(sampler, request)
    assert not tracker.totals
    assert_distribution(request, outcomes, truth)
    assert_distribution(request, run(DeviceSampler(device), request), truth)


@pytest.mark.parametrize("name", SLOW)
def test_unproved_noise_is_left_to_circuits(name):
    device = SLOW[name]()
    sampler = sampler_for(device)
    request = request_for(sampler, repeats=(4_000, 4_000))
    with pytest.raises(NeedsCircuits):
        sampler.simulation(request)
    assert_distribution(request, run(sampler, request), device_probabilities(device, request))


def test_random_noise_is_left_to_circuits():
    rng = np.random.default_rng(0)
    sampler = sampler_for(with_noise({ROT: lambda op, **_: qml.RX(rng.normal(), op.wires)}))
    with pytest.raises(NeedsCircuits, match="differs"):
        sampler.simulation(request_for(sampler))


def random_gates(rng):
    def unitary(size):
        return np.linalg.qr(rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size)))[0]

    vectors = np.array([random_state(rng, 2) for _ in range(2)])
    gates = [
        [],
        [qml.BasisState(np.array([1, 0]), ["a", 0])],
        [qml.StatePrep(vectors[0], ["a", "b"])],
        [qml.QubitDensityMatrix(vectors.T @ vectors.conj() / 2, ["a", "b"])],
    ][rng.integers(4)]
    for _ in range(10):
        wires = [WIRES[i] for i in rng.permutation(3)[: rng.choice([1, 1, 2, 2, 3])]]
        size, count = 2 ** len(wires), rng.choice([1, 1, 2])
        kraus = unitary(count * size)[:, :size].reshape(count, size, size)
        gates.append(qml.QubitChannel(list(kraus), wires))
    return gates


@given(st.integers(0, 2**32))
def test_random_circuits_have_the_devices_probabilities(seed):
    sampler = sampler_for(mixed())
    request = request_for(sampler, random_gates(np.random.default_rng(seed)), seed=seed)
    found = simulated_probabilities(sampler.simulation(request), request, request.settings[0])
    truth = device_probabilities(mixed(), request)(request.settings[0])
    np.testing.assert_allclose(found, truth, atol=1e-10)


@pytest.fixture(params=["density matrix", "trajectories"])
def method(request, monkeypatch):
    if request.param == "trajectories":
        monkeypatch.setattr(noisy_state, "SMALL_DENSITY_QUBITS", 0)
        monkeypatch.setattr(noisy_state, "MOST_DENSITY_QUBITS", 0)


@pytest.mark.parametrize("seed", range(4))
def test_mixed_states_are_sampled_exactly(method, seed):
    sampler = sampler_for(mixed())
    gates = random_gates(np.random.default_rng(seed))
    request = request_for(sampler, gates, repeats=(30_000, 1, 50_000), rows=127)
    assert_distribution(request, run(sampler, request), device_probabilities(mixed(), request))


def test_shots_that_share_a_simulation_stay_independent(method):
    """The mean of each setting, and of each run, must vary as that of independent shots does."""
    sampler = sampler_for(mixed())
    placed = sampler.place([qml.BitFlip(0.3, 0), qml.CNOT([0, 1])], [0, 1], {})
    request = random_request(placed, ["s", "s"], repeats=[50] * 8)
    for stage in request.stages:
        stage.angles[:] = 0
    bits = np.array([run(sampler, request, seed)[:, 1] for seed in range(200)])
    for size in (50, 400):
        means = bits.reshape(-1, size).mean(axis=1)
        ratio = np.mean((means - 0.3) ** 2) * size / 0.21
        assert abs(ratio - 1) < 4 * np.sqrt(2 / len(means))


@pytest.mark.parametrize("gate_noise", [0, 0.1])
def test_sixteen_wires_need_no_density_matrix(gate_noise):
    wires, state = range(16), np.zeros(2**16)
    state[[0, -1]] = np.sqrt(0.5)
    gates = [qml.StatePrep(state, wires), qml.BitFlip(gate_noise, 0), qml.CNOT([0, 1])]
    sampler = sampler_for(mixed(readout_prob=0.015))
    request = random_request(sampler.place(gates, wires, {}), ["s"] * 16, repeats=[40_000])
    for stage in request.stages:
        stage.angles[:] = 0
    signs = 1 - 2.0 * run(sampler, request)
    assert abs(signs[:, 1].mean() - 0.97 * (1 - 2 * gate_noise)) < 4 * signs[:, 1].std() / 200
    assert abs(np.mean(signs[:, 2] * signs[:, 15]) - 0.97**2) < 4 * np.sqrt(1 - 0.97**4) / 200


def test_the_size_limit_holds_where_circuits_are_needed():
    with pytest.raises(ValueError, match="density matrix: 15"):
        sampler_for(with_noise({ROT: by_angle})).place([], range(15), {})


def test_rounds_reuse_the_state_until_the_noise_changes(monkeypatch):
    rate, factored = [0.1], []
    factor = noisy_state.factor
    monkeypatch.setattr(noisy_state, "factor", lambda rho: factored.append(1) or factor(rho))
    device = with_noise({ANY: lambda op, **_: qml.BitFlip(rate[0], op.wires[:1])})
    sampler = sampler_for(device)
    placed = sampler.place(GATES, WIRES, {0: None})
    for seed in range(3):
        run(sampler, random_request(placed, STEPS, seed=seed))
    assert len(factored) == 1
    rate[0], request = 0.3, random_request(placed, STEPS)
    assert_distribution(request, run(sampler, request), device_probabilities(device, request))


def test_readout_prob_is_calibrated_away():
    options = {"observable": FRAGILE, "device": "default.mixed", "readout_prob": 0.1}
    truth = exact(observable=FRAGILE)
    assert agrees(measure(shots=20_000, **options), truth)
    assert not agrees(measure(shots=20_000, calibrate=False, **options), truth)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sampler_for(mixed(readout_prob=0.1)),
        lambda: DeviceSampler(mixed(readout_prob=0.1)),
        lambda: sampler_for(qml.device("reference.qubit")),
    ],
)
def test_outcomes_depend_on_the_generator_alone(make):
    sampler = make()
    request = request_for(sampler, repeats=(40, 60))
    first = run(sampler, request)
    others = [make(), copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler)), *[sampler] * 5]
    with ThreadPoolExecutor(4) as pool:
        for outcomes in pool.map(lambda other: run(other, request), others):
            np.testing.assert_array_equal(outcomes, first)
    assert not np.array_equal(run(sampler, request, seed=1), first)


class Legacy(qml.devices.QubitDevice):
    name = short_name = "legacy"
    pennylane_requires = version = author = ""
    operations = frozenset({"RX", "RY", "RZ", "CNOT", "Toffoli"})
    observables = frozenset({"PauliZ"})

    def apply(self, operations, **_):
        matrix = qml.matrix(qml.tape.QuantumScript(operations), wire_order=self.wires)
        self._probabilities = np.abs(matrix[:, 0]) ** 2

    def analytic_probability(self, wires=None):
        return self.marginal_prob(self._probabilities, wires)

    def sample_basis_states(self, number_of_states, state_probability):
        return np.random.default_rng(0).choice(number_of_states, self.shots, p=state_probability)


def test_legacy_devices_are_sampled():
    sampler = sampler_for(Legacy(wires=[7, *WIRES[::-1]]))
    request = request_for(sampler)
    assert_distribution(request, run(sampler, request), device_probabilities(mixed(), request))
