"""A simulator's noise is what it is at the time of the call, as on the plain device."""

import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
from qiskit_aer import AerSimulator
from qiskit_aer import noise as errors
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pennylane_povm as povm
from tests.helpers import agrees


def estimate(device, gates=lambda: qml.X(0), shots=2_000):
    def circuit():
        gates()
        return qml.expval(qml.Z(0))

    return povm.estimate(qml.QNode(circuit, device, shots=shots))()


@pytest.mark.parametrize(("level", "steps"), [(0, 6), (2, 0)])
def test_identities_carry_idle_noise_unless_the_transpiler_removes_them(level, steps):
    def wait():
        qml.X(0), qml.Identity()
        for _ in range(3):
            qml.Identity(0), qml.Identity([1, 0])

    model = errors.NoiseModel()
    model.add_all_qubit_quantum_error(errors.amplitude_damping_error(0.1), "id")
    options = {"noise_model": model, "optimization_level": level, "seed": 1}
    device = qml.device("povm.qubit", wires=2, device="qiskit.aer", **options)
    assert agrees(estimate(device, wait), 1 - 2 * 0.9**steps)


def flip(chance):
    return errors.pauli_error([("X", chance), ("I", 1 - chance)])


def add_noise(model):
    """X fails once in four, which leaves ⟨Z⟩ = -0.5, and the readout would make that -0.3."""
    model.add_all_qubit_quantum_error(flip(0.25), "x")
    model.add_all_qubit_readout_error([[0.8, 0.2], [0.2, 0.8]])
    return model


def on(device, **options):
    return qml.device("povm.qubit", wires=1, device=device, seed=1, **options)


def mutated(make):
    model = errors.NoiseModel(basis_gates=["x", "sx", "rz"])
    return make(model), lambda: add_noise(model)


def replaced(device):
    return device, lambda: device.backend.set_options(noise_model=add_noise(errors.NoiseModel()))


def run_argument():
    device = on("qiskit.aer")
    return device, lambda: device.inner.run_args.update(noise_model=add_noise(errors.NoiseModel()))


CHANGES = {
    "mutated": lambda: mutated(lambda model: on("qiskit.aer", noise_model=model)),
    "mutated Runtime option": lambda: mutated(
        lambda model: on("qiskit.remote", backend=FakeManilaV2(), simulator={"noise_model": model})
    ),
    "mutated on a fake": lambda: mutated(
        lambda model: on("qiskit.remote", backend=FakeManilaV2(), noise_model=model)
    ),
    "replaced": lambda: replaced(on("qiskit.aer")),
    "replaced on a backend": lambda: replaced(on("qiskit.remote", backend=AerSimulator())),
    "run argument": run_argument,
}


@pytest.fixture(params=["quick", "jobs"])
def either_path(request):
    if request.param == "jobs":
        request.getfixturevalue("circuit_path")


@pytest.mark.parametrize(
    ("name", "either_path"),
    [(name, "quick") for name in CHANGES] + [(name, "jobs") for name in list(CHANGES)[1::2]],
    indirect=["either_path"],
)
def test_noise_that_appears_is_sampled_and_calibrated(name, either_path):
    device, change = CHANGES[name]()
    assert estimate(device).value == pytest.approx(-1, abs=0.03)
    change()
    result = estimate(device, shots=6_000)
    assert agrees(result, -0.5)
    assert 5 * result.stderr < 0.2  # so a missing calibration would show


def test_circuits_are_compiled_to_the_gates_of_a_new_noise_model():
    device, model = on("qiskit.aer", calibrate=False), errors.NoiseModel(["u", "sx", "rz"])
    assert agrees(estimate(device, lambda: qml.RY(1.0, 0)), np.cos(1))
    model.add_all_qubit_quantum_error(flip(0.25), "u")
    device.backend.set_options(noise_model=model)
    assert agrees(estimate(device, lambda: qml.RY(1.0, 0)), np.cos(1) / 2)


def test_noise_that_is_taken_away_ends_the_calibration(either_path):
    device = on("qiskit.aer", noise_model=add_noise(errors.NoiseModel()))
    assert estimate(device).calibration_shots
    device.backend.set_options(noise_model=None)
    result = estimate(device)
    assert result.value == pytest.approx(-1, abs=0.03)
    assert device.calibration is None


def test_a_fake_that_has_run_is_noiseless_without_its_model(either_path):
    device = on("qiskit.remote", backend=FakeManilaV2(), calibrate=False, initial_layout=[0])
    device.backend._setup_sim()
    assert estimate(device).value > -0.95
    device.backend.set_options(noise_model=None)
    assert estimate(device).value == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("own", [False, True])
def test_unchanged_noise_keeps_its_calibration_also_in_a_copy(own, either_path):
    options = {"noise_model": add_noise(errors.NoiseModel())} if own else {}
    device = on("qiskit.remote", backend=FakeManilaV2(), calibrate=1_000, **options)
    first = estimate(device)
    device.backend.set_options(seed_simulator=5)
    for same in (copy.deepcopy(device), pickle.loads(pickle.dumps(device)), device):
        again = estimate(same)
        assert (first.calibration_shots, again.calibration_shots) == (1_000, 0)
        assert abs(again.value - first.value) < 4 * np.hypot(again.stderr, first.stderr)


def test_a_model_given_to_a_fake_later_outlasts_its_first_job(circuit_path):
    device, change = replaced(on("qiskit.remote", backend=FakeManilaV2(), calibrate=False))
    change()
    for _ in range(2):
        assert agrees(estimate(device), -0.3)


def test_a_new_readout_prob_gets_a_new_calibration():
    device = on("default.mixed", readout_prob=0.01, calibrate=4_000)
    estimate(device)
    device.inner.readout_err = 0.2
    assert agrees(estimate(device), -1)


def noisy(rates, **options):
    """Its noise functions read `rates` whenever they run."""
    gates = {qml.noise.op_eq(qml.RY): lambda op, **_: qml.BitFlip(rates["gate"], op.wires)}
    readout = {qml.noise.meas_eq(qml.sample): lambda m, **_: qml.BitFlip(rates["readout"], m.wires)}
    return on("default.mixed", noise_model=qml.NoiseModel(gates, readout), **options)


def test_a_variable_that_a_noise_function_reads_outdates_the_calibration():
    rates = {"readout": 0.01}
    device = noisy(rates, calibrate=4_000)
    assert [estimate(device).calibration_shots for _ in range(2)] == [4_000, 0]
    rates["readout"] = 0.2
    assert agrees(estimate(device), -1)
    assert estimate(device).calibration_shots == 0


def test_new_gate_noise_outdates_the_reference():
    rates = {"readout": 0.0, "gate": 0.0}
    device = noisy(rates, calibrate=False, reference=True)
    estimate(device, lambda: qml.RY(0.1, 0))
    estimate(device)  # another circuit in between
    rates["gate"] = 0.2
    assert agrees(estimate(device, lambda: qml.RY(0.1, 0)), 1 + 0.6 * (np.cos(0.1) - 1))


def test_noise_that_is_drawn_at_random_is_no_change():
    rng = np.random.default_rng(0)
    jitter = {qml.noise.op_eq(qml.X): lambda op, **_: qml.RZ(rng.normal(), op.wires)}
    device = on("default.mixed", noise_model=qml.NoiseModel(jitter), calibrate=500)
    assert [estimate(device, shots=200).calibration_shots for _ in range(2)] == [500, 0]


def test_a_given_calibration_is_kept_with_a_warning():
    rates = {"readout": 0.1}
    calibration = povm.calibrate(noisy(rates), shots=1_000)
    device = noisy(rates, calibrate=calibration)
    estimate(device)
    rates["readout"] = 0.2
    with pytest.warns(povm.POVMWarning, match="noise has changed"):
        estimate(device)
    assert device.calibration is calibration


def test_an_error_on_initialize_draws_a_warning():
    model = errors.NoiseModel()
    model.add_all_qubit_quantum_error(flip(0.25), "initialize")
    with pytest.warns(povm.POVMWarning, match='"initialize" has no effect'):
        estimate(on("qiskit.aer", noise_model=model), lambda: qml.StatePrep([0, 1], 0))
