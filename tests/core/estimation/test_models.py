"""The models of the state, against the state vector."""

from collections import Counter
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from pennylane_povm.core.estimation import mps, mps_fit
from pennylane_povm.core.estimation.dephased import doubt_of_independence, model_terms
from pennylane_povm.core.estimation.groups import group_terms
from pennylane_povm.core.estimation.rounds import Training
from pennylane_povm.core.estimation.states import EXCITED_CHANCE, excited, fit_bloch
from pennylane_povm.core.estimation.tilted_settings import LocalStrings
from pennylane_povm.core.paulis.sums import PauliSums
from tests.core.estimation.exact import KnownDetector, chances, design_of, measure_design
from tests.helpers import random_state, random_sums, string_moments

seeds = st.integers(0, 2**32)


def vector_of(tensors):
    vector = np.ones((1, 1))
    for tensor in tensors:
        vector = (vector @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
    return vector.ravel() / np.linalg.norm(vector)


def random_tensors(rng, bonds):
    likelihood = mps_fit._Likelihood(bonds)
    parameters = likelihood.random_start(rng)
    return likelihood, parameters + rng.normal(0, 0.2, len(parameters))


@given(seeds, st.sampled_from([[1, 1], [1, 2, 1], [1, 2, 3, 3, 2, 1]]))
def test_moments_of_a_matrix_product_state(seed, bonds):
    likelihood, parameters = random_tensors(np.random.default_rng(seed), bonds)
    state, wires = mps.MatrixProductState(likelihood.unpack(parameters)[0]), len(bonds) - 1
    supports = [(0,), (wires - 1,), (0, wires - 1), (1, 2, 4)][: 1 if wires == 1 else wires + 1]
    strings = LocalStrings(supports, wires)
    expected = string_moments(strings.letters, vector_of(state.tensors))
    for found, truth in zip(strings.moments(state), expected, strict=True):
        np.testing.assert_allclose(found, truth, atol=1e-12)


@given(seeds)
def test_the_likelihood_and_its_gradient(seed):
    rng = np.random.default_rng(seed)
    likelihood, parameters = random_tensors(rng, [1, 2, 2, 1])
    bras, frequencies = rng.normal(size=(3, 2, 7, 2)) @ [1, 1j], rng.dirichlet([1] * 7)
    value, gradient = likelihood(parameters, bras, frequencies)
    tensors, noise = likelihood.unpack(parameters)
    amplitudes = np.einsum("ar,br,cr,abc->r", *bras, vector_of(tensors).reshape(2, 2, 2))
    assert value == pytest.approx(
        -frequencies @ np.log((1 - noise) * abs(amplitudes) ** 2 + noise / 8)
    )
    step = 1e-6 * rng.normal(size=len(parameters))
    after, before = (likelihood(parameters + sign * step, bras, frequencies)[0] for sign in (1, -1))
    assert gradient @ step == pytest.approx((after - before) / 2, rel=1e-4, abs=1e-12)


@pytest.mark.parametrize(
    ("bonds", "infidelity"), [([1, 2, 4, 2, 1], 0.003), ([1, *[2] * 7, 1], 0.05)]
)
def test_the_fit_finds_the_state_and_its_noise(bonds, infidelity):
    rng = np.random.default_rng(0)
    likelihood, parameters = random_tensors(rng, bonds)
    state, wires = vector_of(likelihood.unpack(parameters)[0]), len(bonds) - 1
    design = design_of(rng.normal(size=(100, wires, 3)))
    measured = measure_design(design, state, 20_000, rng)
    clean = mps_fit.fit_mps(Training.of([measured]), wires)
    assert 1 - abs(np.vdot(vector_of(clean.pure.tensors), state)) ** 2 < infidelity
    measured.fixed.outcomes[::5] = rng.integers(2, size=(4_000, wires))
    noisy = mps_fit.fit_mps(Training.of([measured]), wires)
    assert clean.extra_variance < infidelity * 3 < noisy.extra_variance * (1 + 3 * (wires > 4))
    assert noisy.extra_variance == pytest.approx(-np.log(0.8) * min(1, 6 / wires), rel=0.3)


@pytest.mark.parametrize(("bond", "wires", "infidelity"), [(4, 4, 0.003), (2, 8, 0.05)])
def test_a_fit_follows_the_state_from_an_earlier_one_with_smaller_bonds(bond, wires, infidelity):
    rng = np.random.default_rng(0)
    likelihood, parameters = random_tensors(rng, mps.full_bonds(bond, wires))
    design, fit = design_of(rng.normal(size=(100, wires, 3))), None
    for shots in (600, 20_000):
        parameters = parameters + rng.normal(0, 0.02, len(parameters))
        state = vector_of(likelihood.unpack(parameters)[0])
        measured = measure_design(design, state, shots, rng)
        fit = mps_fit.fit_mps(Training.of([measured]), wires, fit)
    assert 1 - abs(np.vdot(vector_of(fit.pure.tensors), state)) ** 2 < infidelity


def test_the_dephased_model_has_the_covariances_of_corrected_bits():
    rng = np.random.default_rng(0)
    state, detector = random_state(rng, 3), KnownDetector.random(rng, misaligned=False)
    measured = measure_design(design_of(np.array([[3, 3, 3]])), state, 100_000, rng, detector)
    sums = random_sums(rng, 3, 200)
    diagonal = np.isin(sums.letters, [0, 3]).all(axis=1)
    sums = type(sums)(
        sums.letters[diagonal], sums.coefficients[diagonal], sums.owners[diagonal], sums.constants
    )
    groups, training = group_terms(sums, bytes([3, 3, 3])), Training.of([measured])
    model = model_terms(groups, training, fit_bloch(training, 3), measured.axes)

    bits, probabilities = chances(measured.axes.effects, [2, 2, 2], state)
    values = measured.axes.values[np.arange(3), 2, bits]
    products = np.array([values[:, own > 0].prod(axis=1) for own in groups.sums.letters])
    expected = block_diag(np.cov(products, aweights=probabilities, ddof=0))
    np.testing.assert_allclose(
        model.means, string_moments(groups.sums.letters, state)[0], atol=0.02
    )
    np.testing.assert_allclose(model.covariance.entries, expected.ravel(), atol=0.04)
    assert np.diag(expected).max() > 1.5  # the noise of the correction is there to be missed


def test_the_dephased_model_of_independent_wires_beyond_one_byte():
    rng = np.random.default_rng(0)
    wires, measured = (
        11,
        measure_design(design_of(np.full((1, 11), 3), 0), np.eye(1, 2**11)[0], 4, rng),
    )
    bloch = np.column_stack([np.ones(wires), np.zeros((wires, 2)), rng.uniform(0.5, 1, wires)])
    letters = np.uint8(3) * (rng.random((8, wires)) < 0.5)
    groups = group_terms(
        PauliSums.from_terms(letters, np.ones(8), np.zeros(8, int), 1), bytes([3] * wires)
    )
    model, own = (
        model_terms(groups, Training([], []), bloch, measured.axes),
        groups.sums.letters > 0,
    )

    def mean(supports):
        usual, rare = (
            np.where(supports, b[:, 3], 1).prod(axis=-1) for b in (bloch, excited(bloch))
        )
        return usual + EXCITED_CHANCE * (rare - usual)

    np.testing.assert_allclose(model.means, mean(own))
    expected = mean(own[:, None] ^ own) - np.outer(mean(own), mean(own))
    np.testing.assert_allclose(model.covariance.entries, expected.ravel(), atol=1e-8)


@pytest.mark.parametrize(
    ("angle", "together", "shots", "doubt"),
    [(0.1, 0, 5_000, 0), (0.1, 0, 500, 1), (0.1, 0.1, 5_000, 1), (0.7, 0, 5_000, 1)],
)
def test_only_rare_and_independent_flips_in_many_shots_leave_no_doubt(
    angle, together, shots, doubt
):
    state = reduce(np.kron, [[np.cos(angle), np.sin(angle)]] * 6)
    state[0b111100] += together
    state, rng = state / np.linalg.norm(state), np.random.default_rng(0)
    measured = measure_design(design_of(np.full((1, 6), 3), 0), state, shots, rng)
    assert doubt_of_independence(Training.of([measured]), np.full(6, 3)) == doubt


@given(seeds, st.sampled_from([[1, 1], [1, 2, 1], [1, 2, 3, 3, 2, 1]]))
def test_the_schmidt_form_keeps_the_state_and_has_its_weights(seed, bonds):
    likelihood, parameters = random_tensors(np.random.default_rng(seed), bonds)
    state = mps.MatrixProductState(likelihood.unpack(parameters)[0])
    (tensors, weights), vector = state.schmidt_form(), vector_of(state.tensors)
    assert abs(np.vdot(vector_of(tensors), vector)) == pytest.approx(1)
    for cut, own in enumerate(weights, start=1):
        values = np.linalg.svd(vector.reshape(2**cut, -1), compute_uv=False)
        np.testing.assert_allclose(own, values[: len(own)] ** 2, atol=1e-12)


@pytest.mark.parametrize("bins", [0, 1_000])
def test_a_tally_counts_each_settings_outcomes(bins, monkeypatch):
    monkeypatch.setattr("pennylane_povm.core.estimation.rounds._MOST_BINS", bins)
    rng, wires = np.random.default_rng(0), 3
    design = design_of(rng.normal(size=(9, wires, 3)))
    [sample] = Training.of([measure_design(design, random_state(rng, wires), 200, rng)]).fixed
    expected = Counter(zip(sample.setting_of, map(bytes, sample.chunk.rows), strict=True))
    settings, bits, counts = sample.tally
    assert dict(zip(zip(settings, map(bytes, bits), strict=True), counts, strict=True)) == expected
    assert np.all(np.diff(settings) >= 0)


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_fit_is_real_unless_the_shots_show_phases(phase):
    rng, state = np.random.default_rng(0), np.array([0.8, 0, 0, 0.6 * phase], complex)
    measured = measure_design(design_of(rng.normal(size=(20, 2, 3))), state, 1_000, rng)
    fitted = vector_of(mps_fit.fit_mps(Training.of([measured]), 2).pure.tensors)
    assert abs(np.vdot(fitted, state)) ** 2 > 0.98
    assert fitted.imag.any() == (phase == 1j)
