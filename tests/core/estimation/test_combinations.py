"""A combination of estimates is no more reliable than the part that it rests on."""

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_povm as povm
from pennylane_povm.core.estimation.statistics import Statistics, mapped, running_means, summed
from tests.helpers import measure, qnode

pytestmark = pytest.mark.filterwarnings("ignore::pennylane_povm.POVMWarning")

LONG = 0.3 * qml.sum(*map(qml.Z, range(6))) + qml.prod(*map(qml.X, range(6)))


def estimate(error=1.0, freedom=1e3, unseen=0.0):
    fields = np.array([[0.0], [error**2], [2 * error**4 / freedom], [unseen]])
    return Statistics(*fields, np.array([[error**2]]), {})


def correction(error):
    return Statistics(*np.zeros((4, 1)), np.zeros((1, 1)), {"reference": np.array([[error]])})


def cat():
    qml.RY(1.5, 0)
    for wire in range(5):
        qml.CNOT([wire, wire + 1])


@settings(derandomize=True, max_examples=30, deadline=None)
@given(
    st.sampled_from([estimate(freedom=8), estimate(unseen=1.1)]),
    st.floats(0.01, 100),
    st.sampled_from([-1.0, 1.0]),
)
def test_no_sum_clears_the_flag_of_its_main_part(poor, size, sign):
    assert not (poor * (sign * size)).reliable
    assert not (poor + poor * sign).reliable
    assert not (poor + estimate() * sign).reliable
    assert not (estimate() + poor * sign + estimate()).reliable
    assert not (poor + correction(size)).reliable


def test_a_negligible_part_flags_nothing():
    assert (estimate() + estimate(freedom=3, unseen=2) * -0.01).reliable


@pytest.mark.parametrize(("poor", "reliable"), [(1, True), (10, False)])
def test_a_long_sum_goes_by_the_share_of_its_poor_parts_in_any_order(poor, reliable):
    parts = [estimate(freedom=8)] * poor + [estimate()] * (20 - poor)
    assert summed(parts).reliable == summed(parts[::-1]).reliable == reliable


def test_rounds_pool_their_degrees_of_freedom():
    means = running_means([estimate(freedom=4)] * 3, [1, 1, 1])
    assert [mean.reliable[0] for mean in means] == [False, False, True]


def test_copies_of_a_value_miss_the_same_terms():
    copies = mapped(estimate(unseen=1.1), np.ones((4, 1)))
    assert not mapped(copies, np.ones((1, 4))).reliable


@pytest.mark.parametrize("seed", range(3))
def test_a_reference_keeps_the_flag(seed):
    result = measure(cat, LONG, 300, adapt=False, reference=True, seed=seed)
    assert not result.record.estimate(LONG).reliable
    assert not result.reliable
    assert not result.record.estimate(LONG, reference=True).reliable


def test_a_reference_keeps_the_flag_of_a_difference():
    """The two values' errors cancel, so that only their difference rests on the scarce term."""

    @qml.transform
    def difference(tape):
        return [tape], lambda results: results[0][0] - results[0][1]

    def circuit():
        qml.RY(1.5, 0)
        for wire in range(1, 6):
            qml.RY(0.3, wire)
        return qml.expval(qml.Z(0) + 0.01 * qml.prod(*map(qml.X, range(6)))), qml.expval(qml.Z(0))

    for seed in range(4):
        device = qml.device("povm.qubit", adapt=False, reference=True, duals="canonical", seed=seed)
        assert not povm.estimate(difference(qml.QNode(circuit, device, shots=300)))().reliable


def test_extrapolation_keeps_the_flag():
    node = qnode(qml.device("povm.qubit", adapt=False, seed=1), cat, LONG, 300)
    fold, extrapolate = qml.noise.fold_global, qml.noise.richardson_extrapolate
    assert not povm.estimate(
        qml.noise.mitigate_with_zne(node, [1, 3], fold, extrapolate)
    )().reliable


@pytest.mark.parametrize(("shots", "reliable"), [(10, False), (1_000, True)])
def test_constant_outcomes_keep_their_error_through_post_processing(shots, reliable):
    @qml.transform
    def summed(tape):
        return [tape], lambda results: results[0][0] + results[0][1]

    device = qml.device("povm.qubit", seed=1, duals="canonical", circuits=1)
    node = qml.QNode(lambda: (qml.expval(qml.Z(0)), qml.expval(qml.Z(1))), device, shots=shots)
    result = povm.estimate(summed(node))()
    assert result.stderr >= 3 / shots
    assert result.reliable == reliable


def test_projection_keeps_the_flag_of_a_few_constant_outcomes():
    options = {"symmetries": [(qml.Z(0) @ qml.Z(1), 1)], "circuits": 1}
    assert not measure(lambda: qml.Identity([0, 1]), qml.Z(0), 10, **options).reliable
