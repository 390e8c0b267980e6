import copy
import re
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pennylane as qml
import pytest

import pennylane_povm as povm
from pennylane_povm.core.povms.detector import Response
from tests.helpers import FRAGILE, H3, agrees, ansatz3, exact, flip_noise, measure, noisy, qnode

pytestmark = pytest.mark.filterwarnings("error::pennylane_povm.POVMWarning")

JOINT_FLIP = [np.sqrt(0.97) * np.eye(4), np.sqrt(0.03) * np.eye(4)[::-1]]


def decaying():
    """Wire 2 is mostly 1, which its readout lets decay."""
    ansatz3()
    qml.X(2)


def device(**options):
    return qml.device("povm.qubit", **noisy(**{"seed": 1, **options}))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"calibrate": povm.CalibrationPlan(method="tomography")},
        {"calibrate": povm.CalibrationPlan(interleave=True)},
        {"duals": "canonical", "calibrate": povm.CalibrationPlan(method="both")},
        {"family": povm.Projective(outcomes=4)},
        {"family": {2: "dilation"}, "adapt": False},
    ],
)
def test_calibration_removes_readout_bias(options):
    adapt = povm.Adapt(first_round=6_000, growth=5)
    options = {"adapt": adapt, "shots_per_setting": 10, **options}
    result = measure(decaying, FRAGILE, 60_000, **noisy(**options))
    truth = exact(decaying, FRAGILE)
    assert agrees(result, truth, 3.5)
    assert not agrees(result.record.with_calibration(None).estimate(FRAGILE), truth, 3.5)
    assert 0 < result.calibration_stderr < result.stderr < 0.04


@pytest.mark.parametrize("options", [{}, {"family": povm.Projective(outcomes=4), "adapt": False}])
def test_calibration_error_is_the_derivative_of_the_estimate(options):
    """With canonical duals, moving the effects along each error direction gives the same spread."""
    record = measure(shots=6_000, **noisy(duals="canonical", **options)).record
    calibration, result = record.calibration, record.estimate(H3)

    def shifted(qubit, direction):
        def response(site, stage):
            found = calibration.response(site, stage)
            step = 0.01 * found.errors[direction] * (site.qubit == qubit)
            return Response(found.effects + step, found.errors, found.source)

        detector = copy.copy(calibration)
        detector.response = response
        rounds = [replace(measured, detector=detector) for measured in record._rounds]
        return povm.Record(record.wires, rounds, "canonical", None).estimate(H3).value

    slopes = [(shifted(q, j) - result.value) / 0.01 for q in range(3) for j in range(2)]
    # Both are sample means over 6,000 shots, of different quantities with one expectation.
    assert result.calibration_stderr == pytest.approx(np.linalg.norm(slopes), rel=0.1)


def test_intervals_cover_when_a_small_calibration_dominates():
    options = noisy(wires=1, calibrate=400, shots_per_setting=1)
    results = [
        measure(lambda: qml.X(0), qml.Z(0), 8_000, seed=seed, **options) for seed in range(60)
    ]
    scores = np.array([(result.value + 1) / result.stderr for result in results])
    assert np.mean([result.calibration_stderr / result.stderr for result in results]) > 0.95
    assert 0.65 < np.sqrt(np.mean(scores**2)) < 1.35


def test_calibration_is_reused_tracked_and_renewed():
    dev = device(calibrate=5_000)
    energy = povm.estimate(qnode(dev, shots=1_000))
    assert povm.plan(qnode(dev, shots=1_000))().calibration_shots == 5_000
    with qml.Tracker(dev) as tracker:
        assert [energy().calibration_shots for _ in range(2)] == [5_000, 0]
    assert (tracker.totals["shots"], tracker.totals["calibration_shots"]) == (7_000, 5_000)
    dev.calibration.date -= timedelta(hours=2)
    assert energy().calibration_shots == 5_000


def test_tomography_is_repeated_when_the_povm_changes():
    plan = povm.CalibrationPlan(method="tomography", shots=1_800)
    circuit = qnode(
        device(duals="canonical", calibrate=plan, adapt=povm.Adapt(first_round=1_000)), shots=3_000
    )
    forecast, result = povm.plan(circuit)(), povm.estimate(circuit)()
    assert result.calibration_shots == forecast.calibration_shots == 1_800 * result.rounds == 3_600


def test_precision_buys_calibration_when_that_dominates():
    problem = (lambda: qml.X(0), qml.Z(0), 10**6)
    result = measure(*problem, precision=4e-3, **noisy(wires=1))
    assert result.converged
    assert agrees(result, -1)
    assert result.calibration_shots > result.shots
    with pytest.warns(povm.POVMWarning, match="calibration alone"):
        capped = measure(*problem, precision=1e-2, **noisy(wires=1, calibrate=1_000))
    assert capped.shots < 500_000


def test_a_calibration_made_on_its_own_is_reused_and_applied_later():
    calibration = povm.calibrate(device(), shots=40_000)
    assert (calibration.backend, calibration.qubits, calibration.shots) == (
        "default.mixed",
        (0, 1, 2),
        40_000,
    )
    np.testing.assert_allclose(calibration[2].errors, [[0, 0.16]], atol=0.012)
    assert "qubit 2" in repr(calibration)
    result = measure(ansatz3, FRAGILE, 20_000, **noisy(calibrate=calibration))
    assert result.calibration_shots == 0
    assert agrees(result, exact(ansatz3, FRAGILE))
    later = measure(shots=20_000, **noisy(calibrate=False)).record.with_calibration(calibration)
    assert agrees(later.estimate(FRAGILE), exact(ansatz3, FRAGILE))


def test_a_calibration_is_refused_where_it_does_not_fit():
    partial = povm.calibrate(device(), shots=1_000, qubits=[0, 1])
    direct = povm.calibrate(qnode(device()), shots=1_000, method="tomography")()
    with pytest.raises(ValueError, match=r"is of 'default\.mixed'"):
        qml.device("povm.qubit", calibrate=partial)
    for options, message in [
        ({"calibrate": partial}, "does not cover qubit 2"),
        ({"calibrate": direct, "duals": "canonical"}, "no detector model"),
        ({"calibrate": direct, "family": povm.Projective(4)}, "another POVM"),
    ]:
        dev = device(**options)
        with qml.Tracker(dev) as tracker, pytest.raises(ValueError, match=message):
            qnode(dev)()
        assert not tracker.totals
    direct.date -= timedelta(days=3)
    with pytest.warns(povm.POVMWarning, match="dates from"):
        qnode(device(calibrate=direct))()


def test_drift_is_reported_and_interleaving_follows_it():
    rates = {0: 0.02}
    options = noisy(wires=1, rates=rates, seed=1, calibrate=povm.CalibrationPlan(interleave=True))
    dev = qml.device(
        "povm.qubit", **options, adapt=povm.Adapt(optimiser="none", first_round=10_000, growth=1)
    )
    sampler = dev.sampler
    run = sampler.run

    def drifting(*arguments):
        rates[0] += 0.05
        return run(*arguments)

    sampler.run = drifting
    with pytest.warns(povm.POVMWarning, match="Drift"):
        result = povm.estimate(qnode(dev, lambda: qml.X(0), qml.Z(0), 40_000))()
    assert agrees(result, -1)  # calibrating once at the start would be off by 0.16
    assert result.stderr < 0.02


@pytest.mark.parametrize(
    ("fault", "finding"),
    [
        (lambda: qml.CRX(0.5, [0, 1]), "Crosstalk.* 0 and 1"),
        (lambda: qml.QubitChannel(JOINT_FLIP, [1, 2]), "Crosstalk.* 1 and 2"),
    ],
)
def test_crosstalk_is_reported(fault, finding):
    model = qml.NoiseModel({}, {qml.noise.meas_eq(qml.sample): lambda op, **_: fault()})
    with pytest.warns(povm.POVMWarning):
        calibration = povm.calibrate(device(noise_model=model), shots=20_000)
    assert re.match(finding, calibration.check()[0])


def test_angle_dependent_gate_noise_is_reported():
    def noise(op, **_):
        qml.RY(0.3 * np.sin(op.data[1]), op.wires)

    model = qml.NoiseModel({qml.noise.op_eq(qml.Rot): noise})
    with pytest.warns(povm.POVMWarning, match="Misfit"):
        povm.calibrate(device(wires=1, noise_model=model))


def test_a_dead_qubit_is_named():
    with pytest.raises(ValueError, match="qubit 1 is not informationally"):
        measure(**noisy(rates={1: 1.0}))


def test_noise_added_outside_the_wrapper_is_called_out():
    model, mixed = flip_noise({}), qml.device("default.mixed", wires=3)
    with pytest.warns(povm.POVMWarning, match="inner"):
        povm.with_povm(qml.add_noise(qnode(mixed), model))
    with pytest.warns(povm.POVMWarning, match="inner"):
        qnode(qml.add_noise(povm.with_povm(mixed, calibrate=False), model))()
