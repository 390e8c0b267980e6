"""How many shots the default calibration takes, and which probe states get them."""

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pennylane_povm as povm
from pennylane_povm.core.calibration.experiments import Experiment
from pennylane_povm.core.calibration.probes import Probe
from pennylane_povm.core.povms.detector import Site
from pennylane_povm.core.povms.request import Placed
from tests.helpers import agrees, h2, h2_ansatz, measure, noisy, qnode

pytestmark = pytest.mark.filterwarnings("error::pennylane_povm.POVMWarning", "ignore:Too few shots")

FLIP = 0.03
FLIPS = {"device": "default.mixed", "readout_prob": FLIP}


def probed(calibration, qubit):
    """The shots of the probe states +Z, −Z, +X, +Y, −X and −Y."""
    return calibration._rows_of(Experiment("readout", Site(qubit)))


def device(**options):
    return qml.device("povm.qubit", **{"seed": 1, **FLIPS, **options})


@pytest.mark.parametrize("excited", [0.0, 0.25, 1.0])
def test_the_division_and_the_probes_are_those_of_the_closed_form(excited):
    """For ⟨Z⟩, each pole moves the value in proportion to its population."""
    angle, gain = 2 * np.arcsin(np.sqrt(excited)), 1 - 2 * FLIP
    result = measure(lambda: qml.RY(angle, 0), qml.Z(0), 400_000, **FLIPS)
    sampling, calibration = 1 / gain**2 - np.cos(angle) ** 2, 1 / gain**2 - 1
    ratio = result.calibration_shots / result.shots
    assert ratio == pytest.approx(np.sqrt(calibration / sampling), rel=0.15)
    zeros, ones = probed(result.record.calibration, 0)[:2]
    assert ones / (zeros + ones) == pytest.approx(excited, abs=0.04)
    cost = (result.shots + result.calibration_shots) * result.stderr**2
    assert cost == pytest.approx((np.sqrt(sampling) + np.sqrt(calibration)) ** 2, rel=0.1)
    assert agrees(result, np.cos(angle))


def test_chosen_probes_halve_the_calibration_error_of_a_molecule():
    chosen = measure(h2_ansatz, h2(), 50_000, adapt=povm.Adapt(optimiser="mixture"), **FLIPS)
    even = povm.calibrate(device(wires=4), shots=chosen.calibration_shots)
    again = chosen.record.with_calibration(even).estimate(h2())
    assert again.calibration_stderr**2 > 1.8 * chosen.calibration_stderr**2


def test_projection_leaves_the_calibration_little_to_do():
    plain, projected = (
        measure(h2_ansatz, h2(), 50_000, adapt=povm.Adapt(optimiser="mixture"), **FLIPS, **more)
        for more in ({}, {"symmetries": "auto"})
    )
    assert projected.calibration_shots < 0.4 * plain.calibration_shots


def test_a_question_that_readout_hardly_moves_gets_few_calibration_shots():
    result = measure(lambda: [qml.H(0), qml.H(1)], qml.Z(0) @ qml.Z(1), 100_000, **FLIPS)
    assert result.calibration_shots < 8_000


@pytest.mark.parametrize("shots", [20, 100, 1_000, 20_000])
def test_there_is_no_floor_and_the_plan_is_a_limit(shots):
    circuit = qnode(device(), lambda: qml.X(0), qml.Z(0), shots)
    forecast, result = povm.plan(circuit)(), povm.estimate(circuit)()
    assert result.shots == shots
    assert 0 < result.calibration_shots <= forecast.calibration_shots <= max(1.15 * shots, 32)


def test_the_calibration_grows_with_the_evaluations_that_it_serves():
    dev = device()
    energy = povm.estimate(qnode(dev, lambda: qml.X(0), qml.Z(0), 1_000))
    results = [energy() for _ in range(30)]
    spent = np.cumsum([result.calibration_shots for result in results])
    assert spent[-1] == dev.calibration.shots
    assert np.all(spent <= 1_150 * np.arange(1, 31))
    assert spent[-1] > 20_000
    assert sum(result.calibration_shots == 0 for result in results) > 5
    # Merged, they share one calibration, and so one error.
    merged = sum((result.record for result in results[1:]), results[0].record).estimate(qml.Z(0))
    assert merged.calibration_stderr == pytest.approx(results[-1].calibration_stderr, rel=0.05)
    dev.calibration.date = dev.calibration.date.replace(year=2020)
    assert 0 < energy().calibration_shots <= 1_150


def test_the_circuits_of_a_batch_add_in_quadrature():
    dev = device()
    qnode(dev, lambda angles: qml.RY(angles, 0), qml.Z(0), 4_000)(np.full(16, np.pi))
    assert 0.5 * 16_000 < dev.calibration.shots < 1.15 * 16_000


def test_evaluations_of_one_call_are_read_with_one_calibration():
    dev = device()
    circuit = qnode(dev, lambda: qml.X(0), qml.Z(0), [2_000] * 3)
    forecast, results = povm.plan(circuit)(), povm.estimate(circuit)()
    in_quadrature = np.sqrt(3) * 2_000
    assert in_quadrature < dev.calibration.shots <= forecast.calibration_shots
    assert [result.record.calibration for result in results] == [dev.calibration] * 3
    for result in results:
        assert result.record.estimate(qml.Z(0)).value == pytest.approx(result.value)


@pytest.mark.parametrize("shots", [40, 600])
@pytest.mark.slow
def test_small_budgets_stay_unbiased_and_covered(shots):
    options = noisy(wires=1, rates={0: 0.05})
    results = [
        measure(lambda: qml.X(0), qml.Z(0), shots, seed=seed, **options) for seed in range(120)
    ]
    errors = np.array([result.value + 1 for result in results])
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(len(errors))
    # Three standard deviations below 95%, over so many seeds.
    assert np.mean(np.abs(errors) <= 1.96 * np.array([r.stderr for r in results])) > 0.89


def test_a_later_question_pays_for_the_probes_that_were_spared():
    """⟨Z⟩ in |0⟩ needs one pole. ⟨X⟩ there is off by the difference of the two flip rates."""
    record = measure(lambda: None, qml.Z(0), 200_000, **FLIPS).record
    zeros, ones = probed(record.calibration, 0)[:2]
    assert 1_000 < ones < zeros / 50
    expected = np.sqrt(FLIP * (1 - FLIP) * (1 / zeros + 1 / ones)) / (1 - 2 * FLIP)
    later = record.estimate(qml.X(0))
    assert later.calibration_stderr == pytest.approx(expected, rel=0.25)
    assert agrees(later, 0)


def test_a_coherent_readout_is_found_and_gets_its_probes():
    model = qml.NoiseModel({}, {qml.noise.meas_eq(qml.sample): lambda op, **_: qml.RY(0.2, 0)})
    result = measure(lambda: qml.H(0), qml.Z(0), 40_000, **noisy(wires=1, noise_model=model))
    assert agrees(result, 0)
    assert result.stderr < 0.04  # the tilt would move it by 0.2


def test_crosstalk_is_reported_during_a_run():
    model = qml.NoiseModel(
        {}, {qml.noise.meas_eq(qml.sample): lambda op, **_: qml.CRX(0.5, [0, 1])}
    )
    with pytest.warns(povm.POVMWarning, match="Crosstalk|Drift|Misfit") as caught:
        measure(lambda: qml.X(1), qml.Z(0) + qml.Z(1), 40_000, **noisy(2, noise_model=model))
    assert any("Crosstalk" in str(warning.message) for warning in caught)


@given(
    shots=st.integers(32, 10**6),
    unit=st.integers(1, 200),
    weights=st.lists(st.floats(0, 1), min_size=6, max_size=6).filter(lambda w: sum(w) > 0.01),
)
def test_probes_keep_to_the_unit_and_hold_both_poles(shots, unit, weights):
    experiment, rng = Experiment("readout", Site(0)), np.random.default_rng(0)
    placed = Placed((Site(0),), None)
    request = Probe.draw(placed, [experiment], [np.array(weights)], shots, unit, rng).request
    assert max(shots - unit, 0.95 * shots) <= request.shots <= shots
    assert shots < 40 * unit or np.all(request.repeats % unit == 0)
    assert np.bincount(request.settings[:, 0], request.repeats)[:2].min() >= 16
