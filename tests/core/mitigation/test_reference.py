"""`reference=`: the value, its error, its shots, and when it is measured again."""

import time
from functools import partial

import numpy as np
import pennylane as qml
import pytest

import pennylane_povm as povm
from tests.core.mitigation.exact import H2_GROUP, mixed, noisy_h2, projected
from tests.helpers import H2_ANGLE, agrees, exact, h2, h2_ansatz, measure, qnode


def referenced(angle, symmetries=(), at=0.0):
    seen, wrong = (projected(noisy_h2, h2(), symmetries, range(4), a)[0] for a in (angle, at))
    return seen - wrong + exact(h2_ansatz, h2(), at)


def energy(shots=10_000, **options):
    device = qml.device("povm.qubit", **mixed(**{"reference": True, "seed": 1, **options}))
    return qnode(device, noisy_h2, h2(), shots)


@pytest.mark.parametrize("symmetries", [None, H2_GROUP])
def test_the_error_at_zero_angles_is_subtracted(symmetries):
    result = povm.estimate(energy(symmetries=symmetries))(0.9)
    assert agrees(result, referenced(0.9, symmetries or ()))
    assert result.unmitigated == pytest.approx(
        projected(noisy_h2, h2(), [], range(4), 0.9)[0], abs=0.03
    )
    alone = result.record.estimate(h2(), symmetries=symmetries)
    assert result.correction == pytest.approx(result.value - alone.value)
    assert result.reference_shots == result.shots == 10_000
    assert "10,000 reference shots" in repr(result)
    assert energy(None, symmetries=symmetries)(0.9) == pytest.approx(
        referenced(0.9, symmetries or ())
    )


def test_a_reference_at_given_angles():
    result = povm.estimate(energy(40_000, reference=[2.0]))(2.2)
    assert agrees(result, referenced(2.2, at=2.0))
    assert not agrees(result, referenced(2.2))
    with pytest.raises(ValueError, match="2 angles, but the circuit has 1"):
        energy(reference=[0.0, 0.0])(0.2)
    with pytest.raises(ValueError, match="reference must be"):
        energy(reference="hf")


@pytest.mark.slow
def test_its_error_is_in_the_error_bar():
    truth = referenced(H2_ANGLE)
    results = [povm.estimate(energy(1_500, seed=seed))(H2_ANGLE) for seed in range(80)]
    scores = np.array([(result.value - truth) / result.stderr for result in results])
    assert abs(scores.mean()) < 3.5 / np.sqrt(len(scores))
    assert scores.std() == pytest.approx(1, abs=0.24)


def test_a_shared_reference_cancels_in_a_difference():
    @qml.transform
    def difference(tape):
        other = tape.bind_new_parameters([0.8], [1])
        return [tape, other], lambda results: results[0] - results[1]

    result = povm.estimate(difference(energy()))(0.2)
    assert agrees(result, referenced(0.2) - referenced(0.8))
    assert (result.calibration_stderr, result.correction) == pytest.approx((0, 0))
    assert result.reference_shots == 10_000


def test_it_is_counted_planned_and_reused_while_fresh(monkeypatch):
    circuit = energy(2_000, calibrate=True)
    planned = povm.plan(circuit)(0.2)
    with qml.Tracker(circuit.device) as tracker:
        results = [povm.estimate(circuit)(angle) for angle in (0.2, 0.7)]
    assert [result.reference_shots for result in results] == [2_000, 0]
    assert (planned.shots, planned.reference_shots) == (2_000, 2_000)
    assert tracker.totals["reference_shots"] == 2_000
    assert tracker.totals["shots"] == 6_000 + sum(result.calibration_shots for result in results)
    assert len(circuit.device.records) == 1

    assert povm.plan(circuit)(0.2).reference_shots == 0
    assert povm.plan(qml.set_shots(circuit, 9_000))(0.2).reference_shots == 9_000
    monkeypatch.setattr(time, "time", partial(float, time.time() + 4_000))
    assert povm.plan(circuit)(0.2).reference_shots == 2_000


def test_precision_includes_the_reference():
    circuit = povm.estimate(energy(10**6, symmetries="auto"), precision=3e-3)
    first, second = circuit(0.2), circuit(0.5)
    assert first.converged
    assert second.converged
    assert 0 == second.reference_shots < first.reference_shots < 10**5
    assert agrees(second, referenced(0.5, H2_GROUP))


def test_a_saved_record_keeps_it(tmp_path):
    for reference in True, [0.4]:
        result = povm.estimate(energy(symmetries="auto", reference=reference, calibrate=True))(0.5)
        result.record.save(tmp_path / "h2.povm")
        record = povm.Record.load(tmp_path / "h2.povm")
        again = record.estimate(h2(), symmetries="auto", reference=True)
        assert (again.value, again.stderr) == pytest.approx((result.value, result.stderr))
    with pytest.raises(ValueError, match="has no reference"):
        measure().record.estimate(qml.Z(0), reference=True)


def test_a_checkpoint_resumes_both_runs(tmp_path, monkeypatch):
    def run(path, **options):
        circuit = energy(30_000, **{"symmetries": "auto", "calibrate": 5_000, **options})
        with qml.Tracker(circuit.device) as tracker:
            return povm.estimate(circuit, checkpoint=tmp_path / path)(0.3), tracker.totals["shots"]

    whole, shots = run("whole")
    sampler = type(energy().device.sampler)
    send, calls = sampler.run, iter(range(whole.rounds + 1))
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(sampler, "run", lambda *args: (next(calls), send(*args))[1])
        run("cut")
    resumed, rest = run("cut", seed=2)
    assert 0 < rest < shots / 2
    assert resumed.value == pytest.approx(whole.value)
    assert resumed.reference_shots == 30_000
    saved = povm.Record.load(tmp_path / "cut").estimate(h2(), symmetries="auto", reference=True)
    assert saved.value == pytest.approx(resumed.value)
    with pytest.raises(ValueError, match="different symmetries"):
        run("cut", symmetries=None)


@pytest.mark.parametrize(
    "prepare",
    [lambda: qml.StatePrep(np.array([0.6, 0.8]), 0), lambda: (qml.H(0), qml.T(0), qml.H(0))],
)
def test_no_known_reference_is_said_before_any_shot(prepare):
    device = qml.device("povm.qubit", reference=True)
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match="No reference is known"):
        qnode(device, lambda: (prepare(), qml.RY(0.3, 0)), qml.Z(0))()
    assert not tracker.totals


def test_a_reference_outside_the_sector_is_refused():
    with pytest.raises(ValueError, match="reference state lies outside"):
        measure(lambda: qml.RY(3.0, 0), qml.Z(0), reference=True, symmetries=[(qml.Z(0), -1)])


def test_angles_that_change_a_basis_stay_and_shifted_ones_do_not():
    @qml.qnode(qml.device("povm.qubit", **mixed(1, reference=True, seed=1)), shots=4_000)
    def circuit(angle):
        qml.RX(np.pi, 0)
        qml.RY(angle, 0)
        qml.AmplitudeDamping(0.2, 0)
        return qml.expval(qml.Z(0))

    assert agrees(povm.estimate(circuit)(0.0), -1)
    assert povm.plan(circuit)(np.pi / 2).reference_shots == 0


def test_a_wide_circuit_of_templates_needs_no_simulation():
    def ansatz():
        doubles = [[[0, 1], [28, 29]]]
        qml.UCCSD(np.array([0.3]), range(30), [], doubles, np.array([1, 1] + [0] * 28))

    device = qml.device("povm.qubit", device="null.qubit", reference=True, symmetries="auto")
    plan = povm.plan(qnode(device, ansatz, qml.Z(0) + qml.X(5)))()
    assert (plan.reference_shots, len(plan.symmetries)) == (4_000, 28)
