"""Which settings see what, and least squares on them, against dense matrices."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pennylane_povm.core.estimation import coverage, pauli_settings
from pennylane_povm.core.estimation.block_diagonal import BlockDiagonal
from pennylane_povm.core.estimation.coverage import innovations, watchers
from pennylane_povm.core.estimation.groups import group_terms
from tests.helpers import random_state, random_sums, string_moments

seeds = st.integers(0, 2**32)


def sees(settings, letters):
    return np.all((letters == 0) | (letters == settings[:, None]), axis=2)


def information_of(covariance, seen, shots):
    information = np.zeros_like(covariance)
    for own, count in zip(seen, shots, strict=True):
        information[np.ix_(own, own)] += count * np.linalg.inv(covariance[np.ix_(own, own)])
    return information


@given(seeds, st.sampled_from([1, 64, 200, 900]))
def test_watchers_are_the_settings_with_a_strings_letters(seed, count):
    rng = np.random.default_rng(seed)
    strings = rng.integers(1, 4, (50, 6), np.uint8) * (rng.random((50, 6)) < 0.3)
    strings = np.unique(strings, axis=0) if seed % 2 else strings
    settings = rng.integers(1, 4, (count, 6), np.uint8)
    np.testing.assert_array_equal(watchers(strings, settings).toarray(), sees(settings, strings).T)


def test_a_string_keeps_only_its_first_watchers(monkeypatch):
    monkeypatch.setattr(coverage, "MOST_WATCHERS", 70)
    rng = np.random.default_rng(0)
    strings = rng.integers(1, 4, (50, 6), np.uint8) * (rng.random((50, 6)) < 0.3)
    seen = sees(settings := rng.integers(1, 4, (500, 6), np.uint8), strings).T
    expected = seen & (seen.cumsum(axis=1) <= 70)
    np.testing.assert_array_equal(watchers(strings, settings).toarray(), expected)


@given(seeds)
def test_innovations_give_the_least_variance_if_the_settings_are_nested(seed):
    rng = np.random.default_rng(seed)
    root, coefficients, shots = rng.normal(size=(5, 9)), rng.normal(size=5), rng.random(5) + 0.1
    covariance, seen = root @ root.T, np.tri(5, dtype=bool)[:, rng.permutation(5)]
    least = coefficients @ np.linalg.solve(information_of(covariance, seen, shots), coefficients)
    block, covered = BlockDiagonal(np.array([0, 5]), covariance.ravel()), shots @ seen
    assert innovations(block, coefficients, covered) @ (1 / covered) == pytest.approx(least)


@pytest.mark.parametrize("seed", range(5))
def test_light_settings_are_left_out_within_each_observables_allowance(seed, monkeypatch):
    monkeypatch.setattr(pauli_settings, "_BATCH_ENTRIES", 500)
    monkeypatch.setattr(pauli_settings, "_KEPT_ENTRIES", 1_500)
    rng = np.random.default_rng(seed)
    groups = group_terms(random_sums(rng, 4, 200, 2), bytes([3] * 4))
    terms, group_of = groups.sums, np.arange(len(groups.starts) - 1).repeat(np.diff(groups.starts))
    same = group_of[:, None] == group_of
    covariance = same * string_moments(terms.letters, random_state(rng, 4))[1] + np.eye(len(same))
    settings = np.array(list(product([1, 2, 3], repeat=4)), np.uint8)
    shots = rng.lognormal(0, 2, len(settings))

    def information():
        blocks = BlockDiagonal(groups.starts, covariance[same])
        return pauli_settings.PauliInformation(groups, blocks, settings, shots)

    def variances(seen):
        multipliers = BlockDiagonal(groups.starts, seen.total()).solve(terms.coefficients)
        parts = seen.parts(multipliers)
        np.testing.assert_allclose(np.bincount(seen.terms, parts), terms.coefficients, atol=1e-9)
        return np.bincount(terms.owners, multipliers * terms.coefficients)

    monkeypatch.setattr(pauli_settings, "_SIGHTINGS_PER_SHOT", np.inf)
    whole = information()
    plain = information_of(covariance, sees(settings, terms.letters), shots)
    np.testing.assert_allclose(whole.total(), plain[same], atol=1e-9)
    monkeypatch.setattr(pauli_settings, "_MANY_SIGHTINGS", 0)
    thinned = information()
    assert len(thinned.terms) < 0.7 * len(whole.terms)
    assert np.all(variances(thinned) < (1 + pauli_settings._ALLOWANCE) * variances(whole))
    for module in (coverage, pauli_settings):
        monkeypatch.setattr(module, "MOST_WATCHERS", 5)
    assert np.all(variances(information()) > variances(whole))  # and its parts still sum exactly
