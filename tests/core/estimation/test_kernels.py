"""Each compiled or factored routine against a plain twin or an exact enumeration."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from pennylane_povm import Dilation, Projective
from pennylane_povm.core.estimation.blocks import choose_blocks
from pennylane_povm.core.estimation.blockwise import program_for
from pennylane_povm.core.estimation.duals import Duals
from pennylane_povm.core.estimation.frames import build_frame
from pennylane_povm.core.estimation.parities import FixedWeigher
from pennylane_povm.core.estimation.rounds import RandomSample, Training
from pennylane_povm.core.estimation.shots import ShotChunk, Strata
from pennylane_povm.core.estimation.states import StateModel, learn_state
from pennylane_povm.core.estimation.statistics import Statistics
from pennylane_povm.core.paulis.matrices import pauli_basis
from pennylane_povm.core.povms.povm import POVM, LocalPOVM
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
    tables = Duals(frame.scaled[0], model, program.terms).tables
    weights = program.weights(sums.coefficients, tables, codes, 6)
    np.testing.assert_allclose(
        weights, slow_weights(frame.scaled[0], model, sums, codes), atol=1e-8
    )
    truth = [np.vdot(state, dense(sums, owner) @ state).real for owner in range(2)]
    np.testing.assert_allclose(weights @ probabilities + sums.constants, truth, atol=1e-9)


@given(seeds, st.sampled_from(PARTITIONS))
def test_second_moments_in_the_mixed_state_are_those_of_classical_shadows(seed, blocks):
    sums = random_sums(np.random.default_rng(seed), 3, 12)
    effects = build_frame(POVM.starting([Projective()] * 3)).scaled[0]
    states = [np.eye(4 ** len(block))[0] for block in blocks]
    model = StateModel(blocks, states, StateModel.mixed(3).bloch)
    found = Duals(effects, model, program_for(sums, blocks).terms).second_moments
    np.testing.assert_allclose(found, 3.0 ** np.count_nonzero(sums.letters, axis=1))


def test_weights_of_many_shots_on_a_block_of_four():
    rng = np.random.default_rng(0)
    blocks = ((0, 2, 3, 5), (1,), (4,))
    frame = build_frame(POVM.starting([Projective(probabilities=[0.2, 0.3, 0.5])] * 6))
    model, sums = random_model(rng, blocks), random_sums(rng, 6, 60)
    codes = rng.integers(6, size=(300, 6)).astype(np.uint8)
    program = program_for(sums, blocks)
    tables = Duals(frame.scaled[0], model, program.terms).tables
    expected = slow_weights(frame.scaled[0], model, sums, codes)
    for weights in (program.weights, program.plain_weights):
        np.testing.assert_allclose(
            weights(sums.coefficients, tables, codes, 6), expected, atol=1e-8
        )


@given(seeds, st.sampled_from([1, 5, 12, 13, 38]))
def test_weights_of_fixed_settings_match_a_plain_loop(seed, wires):
    rng = np.random.default_rng(seed)
    settings, values = (
        rng.integers(3, size=(3, wires), dtype=np.uint8),
        rng.normal(size=(wires, 3, 2)),
    )
    supports, support_of = rng.random((6, wires)) < 0.4, rng.integers(6, size=9)
    starts, means, matrix = np.array([0, 4, 4, 9]), rng.normal(size=9), rng.normal(size=(9, 2))
    weigher = FixedWeigher(settings, values, starts, supports, support_of, means, csr_array(matrix))
    sources, sizes = np.array([2, 1, 0]), np.array([150, 2, 1])
    bits = rng.integers(2, size=(153, wires), dtype=np.uint8)
    expected = np.zeros((2, 153))
    for shot, setting in enumerate(sources.repeat(sizes)):
        factors = values[np.arange(wires), settings[setting], bits[shot]]
        for parity in range(*starts[setting : setting + 2]):
            product = factors[supports[support_of[parity]]].prod()
            expected[:, shot] += matrix[parity] * (product - means[parity])
    chunk = ShotChunk(Strata(sources, 0, sizes, 1), np.ones(153, int), bits)
    np.testing.assert_allclose(weigher(chunk), expected, atol=1e-9)


@given(seeds)
def test_strata_statistics_match_numpy(seed):
    rng = np.random.default_rng(seed)
    sizes, scales = rng.integers(2, 9, size=4), rng.random(4)
    samples = 1e3 + rng.exponential(size=(2, sizes.sum()))
    found = Statistics.of_strata(samples, sizes, scales, centred=False, covariance=True)
    strata = list(zip(np.split(samples, sizes.cumsum()[:-1], axis=1), scales, strict=True))
    np.testing.assert_allclose(found.value, sum(a * own.mean(axis=1) for own, a in strata))
    covariance = sum(a**2 * np.cov(own) / own.shape[1] for own, a in strata)
    np.testing.assert_allclose(found.covariance, covariance)
    np.testing.assert_allclose(found.variance, np.diag(covariance))


@given(st.lists(st.integers(0, 9_000), min_size=1, max_size=6).filter(any), st.integers(1, 600))
def test_strata_use_every_sample_and_give_both_folds_one_weight(samples, repeats):
    samples = np.array(samples)
    strata = Strata.dividing(samples, np.full(len(samples), repeats), np.ones(len(samples)))

    def total(values):
        return np.bincount(strata.sources, values, len(samples))

    np.testing.assert_array_equal(total(strata.sizes), samples)
    np.testing.assert_allclose(total(strata.scales), samples > 0)
    np.testing.assert_allclose(*(total(strata.scales * (strata.folds == f)) for f in (0, 1)))
    assert np.all((strata.sizes > 1) | (samples[strata.sources] == 1))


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
    model = learn_state(Training([RandomSample(None, frame, codes)], []), 4, blocked=True)
    assert sorted(model.blocks) == [(0, 2), (1, 3)]
    np.testing.assert_allclose(model.states, [coordinates(pair)] * 2, atol=4 * np.sqrt(9 / 30_000))


def test_correlated_settings_alone_make_no_block(crossed_pairs):
    rng = np.random.default_rng(1)
    codes = 2 * rng.integers(3, size=(5_000, 1)) + rng.integers(2, size=(5_000, 4))
    assert choose_blocks(crossed_pairs[0], codes.astype(np.uint8), 4) == [(0,), (1,), (2,), (3,)]
