"""Separate experiments merge, however alike they are, and no shot counts twice."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_povm as povm
from tests.core.records.test_counts import counts_of
from tests.core.records.test_record import shadow
from tests.helpers import measure


def refused(one, other):
    with pytest.raises(ValueError, match="count twice"):
        one + other


@pytest.mark.parametrize("counts", [{"100": 500}, {"000": 480, "111": 520}])
def test_equal_counts_merge_but_copies_do_not(tmp_path, counts):
    first, second, third = (povm.Record.from_counts({"ZZZ": counts}) for _ in range(3))
    assert (first + second + third).estimate(qml.Z(0)).shots == 3 * first.shots
    for whole in first, first + second, second + first + measure(shots=500).record:
        whole.save(tmp_path / "saved")
        refused(first, whole)
        refused(povm.Record.load(tmp_path / "saved"), first.with_calibration(None))


def test_equal_counts_beyond_coincidence_draw_a_warning():
    counts = counts_of(np.random.default_rng(0), 100)
    with pytest.warns(povm.POVMWarning, match="same data"):
        povm.Record.from_counts(counts) + povm.Record.from_counts(counts)


def test_the_same_samples_do_not_merge():
    bits, recipes = shadow(300)
    for own in recipes, np.zeros_like(recipes):
        refused(povm.Record.from_samples(bits, own), povm.Record.from_samples(bits, own))


@pytest.mark.parametrize("options", [{}, {"circuits": 3}])
def test_runs_from_one_seed_do_not_merge(options):
    refused(measure(shots=500, **options).record, measure(shots=500, **options).record)


def test_runs_with_certain_outcomes_merge():
    first, second = (
        measure(lambda: qml.X(0), qml.Z(0), 500, circuits=1, seed=seed).record for seed in (1, 2)
    )
    assert (first + second).shots == 1_000
    refused(first, first + second)
