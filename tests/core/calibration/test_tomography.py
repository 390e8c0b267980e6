"""Tomography against a known noisy channel, simulated gate by gate with density matrices."""

from datetime import UTC, datetime

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pennylane_povm import Calibration, Dilation, Projective
from pennylane_povm.core.calibration.calibration import with_latest
from pennylane_povm.core.calibration.experiments import Counts, Experiment, model_experiments
from pennylane_povm.core.calibration.model import gate_channel
from pennylane_povm.core.estimation.rounds import Round
from pennylane_povm.core.paulis.matrices import pauli_basis
from pennylane_povm.core.povms.detector import Site
from pennylane_povm.core.povms.effects import to_matrices
from pennylane_povm.core.povms.povm import LocalPOVM
from tests.helpers import from_matrices

PAIR, ALONE = Site(0, 1), Site(0)
GATE_NOISE = 0.01


def true_effects(stage, tilt=0.0, excited=0.0):
    """Effects (K, outcomes, 2, 2) on the system: each projector, pulled back through the noise."""

    def kraus(operation):
        matrices = (
            operation.kraus_matrices()
            if isinstance(operation, qml.operation.Channel)
            else [operation.matrix()]
        )
        return np.array([qml.math.expand_matrix(k, operation.wires, [1, 0]) for k in matrices])

    readout = [
        qml.RY(tilt, 0),
        qml.AmplitudeDamping(0.08, 0),
        qml.BitFlip(0.02, 0),
        qml.BitFlip(0.03, 1),
    ]
    cnot = [
        qml.CNOT([0, 1]),
        qml.IsingZZ(0.08, [0, 1]),
        qml.DepolarizingChannel(0.03, 0),
        qml.DepolarizingChannel(0.03, 1),
    ]
    readout, cnot = list(map(kraus, readout)), list(map(kraus, cnot))
    blur = [kraus(qml.DepolarizingChannel(0.75 * GATE_NOISE, wire)) for wire in (0, 1)]
    found = []
    for row in stage.angles:
        channels, angles = [], iter(row)
        for step in stage.steps:
            wire = int(step == "a")
            channels += cnot if step == "c" else [kraus(qml.Rot(*next(angles), wire)), blur[wire]]
        effects = np.eye(4)[:, :, None] * np.eye(4)
        for operators in reversed(channels + readout):
            effects = np.einsum("kji,bjl,klm->bim", operators.conj(), effects, operators)
        effects = (1 - excited) * effects[:, :2, :2] + excited * effects[:, 2:, 2:]
        found.append(effects if stage.has_ancilla else effects[:2] + effects[2:])
    return np.array(found)


def calibration_of(experiments, shots, seed=0, tilt=0.0):
    rng, counts = np.random.default_rng(seed), []
    for experiment in experiments:
        excited = 0.04 if experiment.kind == "ancilla" else 0.0  # the ansatz disturbs the ancilla
        probabilities = true_effects(experiment.circuits, tilt, excited)[..., 0, 0].real
        trials = shots * experiment.weights // experiment.weights.sum()
        counts.append(Counts(experiment, rng.multinomial(trials, probabilities)))
    return Calibration("test", datetime.now(UTC), shots, counts, gate_channel(GATE_NOISE))


def random_stage(family, seed):
    rng = np.random.default_rng(seed)
    return LocalPOVM(family, rng.uniform(-3, 3, family.start.shape)).stage


def assert_matches(response, truth, largest_error):
    errors = np.linalg.norm(response.errors, axis=0)
    assert errors.max() < largest_error
    assert np.all(np.abs(response.effects - from_matrices(truth)) <= 4.5 * errors + 1e-9)


def assert_povm(effects):
    matrices = to_matrices(effects)
    assert np.linalg.eigvalsh(matrices).min() > -1e-9
    assert np.abs(matrices.sum(axis=1) - np.eye(2)).max() < 1e-9


@pytest.fixture(scope="module")
def pair_models():
    return [calibration_of(model_experiments(PAIR), shots) for shots in (2_000, 4_000_000)]


@given(seed=st.integers(0, 2**32))
def test_dilation_model_is_a_povm_and_matches_the_channel_for_any_angles(pair_models, seed):
    stage = random_stage(Dilation(), seed)
    assert_povm(pair_models[0].response(PAIR, stage).effects)
    assert_matches(pair_models[1].response(PAIR, stage), true_effects(stage, excited=0.04), 0.004)


def test_fitted_cnot_is_a_channel(pair_models):
    transfer = pair_models[0].noise(PAIR).cnot
    choi = np.einsum("ab,bji,akl->ikjl", transfer, pauli_basis(2), pauli_basis(2)).reshape(16, 16)
    assert np.linalg.eigvalsh(choi).min() > -1e-9
    np.testing.assert_allclose(transfer[0], np.eye(16)[0], atol=1e-9)
    assert pair_models[0].check() == pair_models[1].check() == []


@pytest.mark.parametrize("tilt", [0.0, 0.2])
def test_projective_model_matches_with_or_without_a_coherent_error(tilt):
    stage = random_stage(Projective(), 1)
    response = calibration_of(model_experiments(ALONE), 200_000, tilt=tilt).response(ALONE, stage)
    assert_matches(response, true_effects(stage, tilt), 0.005 if tilt else 0.001)


@pytest.mark.parametrize(("site", "family"), [(ALONE, Projective()), (PAIR, Dilation())])
def test_tomography_of_a_whole_povm(site, family):
    stage = random_stage(family, 2)
    experiments = [Experiment("povm", site, stage)]
    assert_matches(
        calibration_of(experiments, 10**6, tilt=0.1).response(site, stage),
        true_effects(stage, 0.1),
        0.002,
    )
    for seed in range(5):
        assert_povm(calibration_of(experiments, 200, seed).response(site, stage).effects)


def test_errors_match_the_spread_of_repeated_tomography():
    stage = random_stage(Dilation(), 3)
    experiments = [Experiment("povm", PAIR, stage)]
    responses = [
        calibration_of(experiments, 60_000, seed).response(PAIR, stage) for seed in range(100)
    ]
    spread = np.std([response.effects for response in responses], axis=0)
    np.testing.assert_allclose(spread, np.linalg.norm(responses[0].errors, axis=0), rtol=0.3)


def test_rounds_move_only_to_a_calibration_that_extends_their_own():
    first, more, other = (calibration_of(model_experiments(ALONE), 2_000, s) for s in range(3))
    pooled, unrelated = first + more, other + calibration_of(model_experiments(ALONE), 9_000)
    rounds = [Round(None, None, 1.0, (ALONE,), own) for own in (first, other, None)]
    assert [r.detector for r in with_latest(rounds, pooled)] == [pooled, other, None]
    assert with_latest(rounds, unrelated)[0].detector is first
