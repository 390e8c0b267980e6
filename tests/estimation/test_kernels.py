"""Each compiled or factored routine against a plain twin or an exact enumeration."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from pennylane_povm import Dilation, Projective
from pennylane_povm.estimation import splitting
from pennylane_povm.estimation.blocks import choose_blocks
from pennylane_povm.estimation.blockwise import program_for
from pennylane_povm.estimation.duals import Duals, SingleDuals
from pennylane_povm.estimation.joint import JointWeigher
from pennylane_povm.estimation.moments import Moments
from pennylane_povm.estimation.rounds import Round, build_frame
from pennylane_povm.estimation.states import StateModel, learn_state
from pennylane_povm.povms.effects import pauli_basis
from pennylane_povm.povms.povm import POVM, LocalPOVM
from tests.helpers import all_outcomes, dense, random_state, random_sums

seeds = st.integers(0, 2**32)
PARTITIONS = [((0,), (1,), (2,)), ((0, 2), (1,)), ((1, 2), (0,)), ((0, 1, 2),)]


def coordinates(state):
    size = len(state).bit_length() - 1
    return np.einsum("i,aij,j->a", state.conj(), pauli_basis(size), state).real


def random_model(rng, blocks):
    states = [coordinates(random_state(rng, len(block))) * 0.8 for block in blocks]
    bloch = np.zeros((sum(map(len, blocks)), 4))
    for block, state in zip(blocks, states, strict=True):
        state[0] = 1
        bloch[list(block)] = state[:4]
    return StateModel(blocks, states, bloch)


def random_frame(rng):
    families = [Projective(), Dilation(), Projective(outcomes=5)]
    locals = [LocalPOVM(f, f.start + rng.normal(0, 0.1, f.start.shape)) for f in families]
    return build_frame(POVM.product(locals))


def slow_weights(effects, model, sums, codes):
    weights = np.zeros((len(sums), len(codes)))
    tables = []
    for block, state in zip(model.blocks, model.states, strict=True):
        joint = reduce(np.kron, effects[list(block)])
        ratio = joint / np.where(joint[:, :1] > 0, (joint @ state)[:, None], 1)
        shape = [effects.shape[1]] * len(block) + [4] * len(block)
        tables.append((ratio @ np.linalg.inv(ratio.T @ joint)).reshape(shape))
    for letters, coefficient, owner in zip(
        sums.letters, sums.coefficients, sums.owners, strict=True
    ):
        for shot, code in enumerate(codes):
            pieces = zip(tables, map(list, model.blocks), strict=True)
            weights[owner, shot] += coefficient * np.prod(
                [t[*code[b], *letters[b]] for t, b in pieces]
            )
    return weights


@given(seeds, st.sampled_from(PARTITIONS))
def test_weights_match_a_plain_loop_and_are_exactly_unbiased_under_a_wrong_model(seed, blocks):
    rng = np.random.default_rng(seed)
    frame, model, sums = random_frame(rng), random_model(rng, blocks), random_sums(rng, 3, 12, 2)
    state = random_state(rng, 3)
    codes, probabilities = all_outcomes(frame.scaled[0], state)
    codes, probabilities = codes[probabilities > 0], probabilities[probabilities > 0]
    program = program_for(sums, blocks)
    tables = Duals(frame.scaled, model, program.terms).tables(0)
    weights = program.weights(sums.coefficients, tables, codes, 6)
    np.testing.assert_allclose(
        weights, slow_weights(frame.scaled[0], model, sums, codes), atol=1e-8
    )
    truth = [np.vdot(state, dense(sums, owner) @ state).real for owner in range(2)]
    np.testing.assert_allclose(weights @ probabilities + sums.constants, truth, atol=1e-9)


@given(seeds)
def test_joint_duals_are_exactly_unbiased_and_their_gradient_is_right(seed):
    rng = np.random.default_rng(seed)
    start, sums = POVM.starting([Projective(4)] * 3), random_sums(rng, 3, 12)
    fixed = np.eye(4)[rng.integers(4, size=(2, 3))]
    mixture = POVM(start.locals, np.concatenate([start.probabilities, fixed]), np.ones(3) / 3)
    measured = Round(mixture, np.array([4, 9, 20]), *[np.zeros(0)] * 3, 1.0, ())
    state, model = random_state(rng, 3), random_model(rng, PARTITIONS[-1]).states[0]
    weigher = JointWeigher(measured, model, coordinates(state), sums)

    def mean(effects):
        codes, chances = all_outcomes(effects, state)
        scales = measured.frame.scales[:, np.arange(3), codes].prod(axis=-1)
        return sum(weigher.weighing(c)(codes)[0] @ (chances * scales[c]) for c in range(3))

    ideal, change = measured.frame.effects, 1e-7 * rng.normal(size=(3, 8, 4))
    truth = np.vdot(state, dense(sums) @ state).real - sums.constants[0]
    assert mean(ideal) == pytest.approx(truth, abs=1e-9)
    slope = np.sum(weigher.gradients(0)[..., 0] * change)
    assert mean(ideal + change) - truth == pytest.approx(slope, rel=1e-3, abs=1e-10)


def test_weights_of_many_shots_on_a_block_of_four():
    rng = np.random.default_rng(0)
    blocks = ((0, 2, 3, 5), (1,), (4,))
    frame = build_frame(POVM.starting([Projective(probabilities=[0.2, 0.3, 0.5])] * 6))
    model, sums = random_model(rng, blocks), random_sums(rng, 6, 60)
    codes = rng.integers(6, size=(300, 6)).astype(np.uint8)
    program = program_for(sums, blocks)
    tables = Duals(frame.scaled, model, program.terms).tables(0)
    expected = slow_weights(frame.scaled[0], model, sums, codes)
    np.testing.assert_allclose(
        program.weights(sums.coefficients, tables, codes, 6), expected, atol=1e-8
    )


@given(seeds)
def test_split_is_the_least_squares_one_and_keeps_the_observable(seed):
    rng = np.random.default_rng(seed)
    start = POVM.starting([Projective()] * 3)
    mixture = POVM(start.locals, rng.dirichlet([3, 3, 3], (4, 3)), rng.dirichlet([5] * 4))
    effects, bloch = build_frame(mixture).scaled, random_model(rng, PARTITIONS[0]).bloch
    sums = random_sums(rng, 3, 20)
    groups = splitting.group_terms(sums, splitting.resting_axes(bloch))
    letters, coefficients = groups.sums.letters, groups.sums.coefficients
    models = [SingleDuals(effects, state) for state in (bloch, splitting.restless(bloch))]
    moments = [model.term_moments(letters) for model in models]
    split, _ = splitting.split_terms(coefficients, groups.starts, *moments, mixture.shares)
    np.testing.assert_allclose(split.sum(axis=1), coefficients, atol=1e-12)
    np.testing.assert_allclose(dense(groups.sums), dense(sums), atol=1e-12)

    def covariance(model, component):
        second = model.moments[component, np.arange(3), letters[:, None], letters].prod(axis=-1)
        means = model.bloch[np.arange(3), letters].prod(axis=-1)
        return second - np.outer(means, means)

    in_group = block_diag(*(np.ones((size, size)) for size in np.diff(groups.starts)))
    precisions = [
        share
        * np.linalg.inv(
            in_group
            * (covariance(models[0], c) + splitting.RESTLESS_CHANCE * covariance(models[1], c))
        )
        for c, share in enumerate(mixture.shares)
    ]
    expected = np.array(precisions) @ np.linalg.solve(sum(precisions), coefficients)
    np.testing.assert_allclose(split.T, expected, atol=0.01)


@given(seeds, st.integers(1, 19))
def test_moments_merge_exactly(seed, cut):
    rng = np.random.default_rng(seed)
    repeats = rng.integers(1, 4, size=20)
    weights, edge = 1e3 + rng.exponential(size=(2, repeats.sum())), repeats[:cut].sum()
    first = Moments.of_settings(weights[:, :edge].copy(), repeats[:cut], True)
    merged = first + Moments.of_settings(weights[:, edge:].copy(), repeats[cut:], True)
    means = np.add.reduceat(weights, repeats.cumsum() - repeats, axis=1) / repeats
    deviations = means - means.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(merged.mean, means.mean(axis=1))
    np.testing.assert_allclose(merged.powers, [np.sum(deviations**k, axis=1) for k in (2, 3, 4)])
    np.testing.assert_allclose(merged.products, 19 * np.cov(means))


@pytest.fixture(scope="module")
def crossed_pairs():
    """Shots of a state that entangles wires 0 with 2 and 1 with 3."""
    rng = np.random.default_rng(0)
    pair = np.array([0.8, 0, 0, 0.6j])
    state = np.einsum("ac,bd->abcd", *[pair.reshape(2, 2)] * 2).ravel()
    frame = build_frame(POVM.starting([Projective()] * 4))
    codes, probabilities = all_outcomes(frame.scaled[0], state)
    return frame, codes[rng.choice(len(codes), 30_000, p=probabilities.clip(0))], pair


def test_blocks_follow_the_entanglement_and_their_states_are_recovered(crossed_pairs):
    frame, codes, pair = crossed_pairs
    model = learn_state([(frame, codes)], 2)
    assert sorted(model.blocks) == [(0, 2), (1, 3)]
    np.testing.assert_allclose(model.states, [coordinates(pair)] * 2, atol=4 * np.sqrt(9 / 30_000))


def test_correlated_settings_alone_make_no_block(crossed_pairs):
    rng = np.random.default_rng(1)
    codes = 2 * rng.integers(3, size=(5_000, 1)) + rng.integers(2, size=(5_000, 4))
    assert choose_blocks(crossed_pairs[0], codes.astype(np.uint8), 4) == [(0,), (1,), (2,), (3,)]
