"""`reference="trained"`: the value, the bias that it owns up to, its shots, and its reuse."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_povm as povm
from tests.core.mitigation.exact import mixed
from tests.helpers import FIXTURES, agrees, exact, qnode

ANGLES = np.array([0.5, -0.3, 1.9, 0.2, 0.7, -1.2])
FAR = np.array([0.7, 0.6, -0.65, 0.5, 0.55, -0.6])  # from all multiples of π/2
# Depolarising at the end leaves all terms of two wires the same fidelity, (1 - 4 p / 3)².
BONDS = 0.5 - qml.Z(0) @ qml.Z(1) - qml.Z(1) @ qml.Z(2) + 0.7 * qml.X(0) @ qml.X(2)


def layers(angles, noise=0.1, damping=0.0):
    for index in range(6):
        qml.RY(angles[index], index % 3)
        if index == 2:
            qml.CNOT([0, 1]), qml.CNOT([1, 2])
            for wire in range(3) if damping else ():
                qml.AmplitudeDamping(damping, wire)
    for wire in range(3) if noise else ():
        qml.DepolarizingChannel(noise, wire)


def noiseless(angles):
    return exact(layers, BONDS, angles, 0)


def energy(shots=10_000, ansatz=layers, observable=BONDS, wires=3, **options):
    options = {"reference": "trained", "seed": 1, **options}
    return qnode(qml.device("povm.qubit", **mixed(wires, **options)), ansatz, observable, shots)


def test_a_common_fidelity_is_undone():
    result = povm.estimate(energy(40_000))(ANGLES)
    assert agrees(result, noiseless(ANGLES))
    assert result.fidelity == pytest.approx((1 - 0.4 / 3) ** 2, abs=0.02)
    assert result.correction == pytest.approx(result.value - result.unmitigated)
    assert result.reference_shots == result.shots == 40_000
    assert f"± {result.systematic:.3f} systematic" in repr(result)
    plain = povm.estimate(energy(40_000, reference=True))(ANGLES)
    assert not agrees(plain, noiseless(ANGLES))
    assert plain.systematic is plain.fidelity is None


@pytest.mark.slow
def test_the_references_errors_are_in_the_error_bar():
    circuits = (energy(2_000, seed=seed, adapt=False) for seed in range(40))
    results = [povm.estimate(circuit)(ANGLES) for circuit in circuits]
    scores = np.array([(each.value - noiseless(ANGLES)) / each.stderr for each in results])
    assert abs(scores.mean()) < 3.5 / np.sqrt(len(scores))
    assert scores.std() == pytest.approx(1, abs=3 / np.sqrt(2 * len(scores)))


def test_systematic_covers_a_bias_that_stderr_does_not():
    result = povm.estimate(energy(400_000))(FAR, 0, 0.2)
    assert 4 * result.stderr < abs(result.value - noiseless(FAR)) < 2 * result.systematic


def hop(angle):
    """⟨Z₀⟩ is -cos(angle) in a sector that has half of the mixed part, so the fidelity is 2/3."""
    qml.X(0), qml.SingleExcitation(angle, [0, 1])
    words = [qml.matrix(word, [0, 1]) for word in qml.pauli.pauli_group(2)]
    qml.QubitChannel([np.sqrt(0.5) * np.eye(4), *(np.sqrt(0.5) / 4 * w for w in words)], [0, 1])


def test_it_composes_with_symmetries_and_calibration():
    result = povm.estimate(energy(20_000, hop, qml.Z(0), 2, symmetries="auto", calibrate=True))(0.6)
    assert agrees(result, -np.cos(0.6))
    assert (result.kept, result.fidelity) == pytest.approx((3 / 4, 2 / 3), abs=0.03)


def test_it_works_on_fifty_wires():
    """Wires that meet no other are simulated apart, so the device needs no state of them all."""
    angles = np.random.default_rng(0).uniform(0.2, 0.6, 50)

    def wide(angles):
        for wire in range(50):
            qml.RY(angles[wire], wire)
        qml.CNOT([0, 1])
        for wire in range(50):
            qml.DepolarizingChannel(0.1, wire)

    field = qml.sum(*map(qml.Z, range(50)))
    result = povm.estimate(energy(4_000, wide, field, range(50)))(angles)
    cosines = np.cos(angles)
    assert agrees(result, cosines.sum() + cosines[1] * (cosines[0] - 1))
    assert result.correction > 20 * result.stderr
    assert result.systematic < result.correction / 10


def test_it_is_planned_tracked_and_reused_while_it_applies():
    circuit = energy(8_000)
    assert povm.plan(circuit)(ANGLES).reference_shots == 8_000
    with qml.Tracker(circuit.device) as tracker:
        results = [povm.estimate(circuit)(ANGLES + step) for step in (0, 0.02, 0.6, -0.02)]
    assert [result.reference_shots for result in results] == [8_000, 0, 8_000, 0]
    assert tracker.totals["reference_shots"] == 16_000
    assert tracker.totals["shots"] == 48_000
    assert len(circuit.device.records) == 1


def test_a_gradient_is_rescaled_by_the_references_of_its_value():
    circuit, angles = energy(20_000), qml.numpy.array(ANGLES)
    with qml.Tracker(circuit.device) as tracker:
        slopes = qml.grad(circuit)(angles)
    shifts = np.pi / 2 * np.eye(6)
    truth = np.array([noiseless(ANGLES + s) - noiseless(ANGLES - s) for s in shifts]) / 2
    assert tracker.totals["reference_shots"] == 20_000
    assert slopes @ truth / (truth @ truth) == pytest.approx(1, abs=0.04)  # 0.75 without


def test_a_projected_gradient_is_rescaled_too():
    circuit = energy(40_000, hop, qml.Z(0), 2, symmetries="auto")
    with qml.Tracker(circuit.device) as tracker:
        slope = qml.grad(circuit)(qml.numpy.array(0.7))
    assert tracker.totals["reference_shots"] == 80_000
    assert slope == pytest.approx(np.sin(0.7), abs=0.04)


def test_precision_allows_for_the_scale_and_warns_of_the_bias():
    result = povm.estimate(energy(10**6), precision=0.04)(ANGLES, 0.15)
    assert result.converged
    assert result.stderr > 0.02
    with pytest.warns(povm.POVMWarning, match="More shots will not help"):
        povm.estimate(energy(10**6), precision=0.005)(FAR, 0, 0.2)


def test_a_lost_signal_is_unreliable():
    with pytest.warns(povm.POVMWarning, match="too little of their signal"):
        result = povm.estimate(energy())(ANGLES, 0.5)
    assert not result.reliable


def test_an_observable_that_no_reference_shows_has_no_systematic():
    result = povm.estimate(energy(observable=qml.Y(0)))(ANGLES)
    assert agrees(result, 0)
    assert result.systematic is result.fidelity is None


def test_post_processing_carries_the_systematic():
    @qml.transform
    def tripled(tape):
        return [tape], lambda results: -3 * results[0]

    one, three = (povm.estimate(circuit)(ANGLES) for circuit in (energy(), tripled(energy())))
    assert three.systematic == pytest.approx(3 * one.systematic)


def test_a_checkpoint_resumes_and_is_a_record(tmp_path, monkeypatch):
    def run(path, earlier=False, **options):
        circuit = energy(20_000, **options)
        if earlier:  # its references would apply, but are not those of the file
            circuit(ANGLES + 0.01)
        with qml.Tracker(circuit.device) as tracker:
            result = povm.estimate(circuit, checkpoint=tmp_path / path)(ANGLES)
        return result, tracker.totals["shots"]

    whole, shots = run("whole")
    sampler = type(energy().device.sampler)
    send, calls = sampler.run, iter(range(whole.rounds + 1))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(sampler, "run", lambda *args: (next(calls), send(*args))[1])
        run("cut")
    resumed, rest = run("cut", earlier=True, seed=2)
    assert 0 < rest < shots / 1.9
    saved = povm.Record.load(tmp_path / "cut").estimate(BONDS, reference="trained")
    for result in resumed, saved:
        assert (result.value, result.systematic) == pytest.approx((whole.value, whole.systematic))


def test_a_version_3_record_keeps_its_trained_references():
    """Calibrated shots of `layers` at `ANGLES`, with what was made of them then."""
    record = povm.Record.load(FIXTURES / "record-v3-trained.povm")
    result = record.estimate(BONDS, reference="trained")
    assert (result.value, result.stderr) == pytest.approx((-0.954, 0.067), abs=0.02)
    assert result.fidelity == pytest.approx(0.759, abs=0.01)
    assert agrees(result, noiseless(ANGLES))


def test_bad_uses_are_refused():
    with pytest.raises(ValueError, match="needs shots"):
        energy(None)(ANGLES)
    plain = povm.estimate(energy(reference=True))(ANGLES).record
    with pytest.raises(ValueError, match="no reference that was trained"):
        plain.estimate(BONDS, reference="trained")
