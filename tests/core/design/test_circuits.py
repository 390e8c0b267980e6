"""`circuits=`: the most distinct circuits of one evaluation."""

from functools import cache

import numpy as np
import pennylane as qml
import pytest

import pennylane_povm as povm
from tests.helpers import H3, agrees, ansatz3, exact, h2, h2_ansatz, measure


@cache
def h3_cation():
    coordinates = np.outer(np.arange(3), [0, 0, 1.9])
    return qml.qchem.molecular_hamiltonian(qml.qchem.Molecule(["H"] * 3, coordinates, charge=1))[0]


def excited():
    qml.BasisState(np.array([1, 1, 0, 0, 0, 0]), range(6))
    qml.DoubleExcitation(0.3, [0, 1, 2, 3])
    qml.DoubleExcitation(0.1, [0, 1, 4, 5])


def distinct(record):
    """Circuits by their angles, as the same index may mean another basis in another round."""
    circuits = set()
    for measured in record._rounds:
        columns = zip(measured.stages, measured.settings.T, strict=True)
        angles = np.hstack([stage.angles[own].reshape(len(own), -1) for stage, own in columns])
        circuits |= {row.tobytes() for row in angles.round(9) + 0.0}
    return len(circuits)


def test_half_as_many_again_as_the_groups_cost_little_more():
    words = [word.operation() for word in h3_cation().pauli_rep if word]
    limit = 3 * len(qml.pauli.compute_partition_indices(words)) // 2
    free, limited = (measure(excited, h3_cation(), 50_000, circuits=n) for n in (None, limit))
    assert distinct(limited.record) <= limit < distinct(free.record)
    assert agrees(limited, exact(excited, h3_cation()))
    assert limited.stderr**2 < 1.3 * free.stderr**2


@pytest.mark.parametrize(
    ("limit", "options"),
    [
        (5, {}),
        (120, {}),
        (12, {"precision": 3e-3}),
        (60, {"adapt": False}),
        (100, {"duals": "canonical"}),
        (2, {"family": "dilation"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Too few shots")
def test_the_limit_holds_over_all_rounds(limit, options):
    result = measure(h2_ansatz, h2(), 30_000, circuits=limit, **options)
    assert distinct(result.record) <= limit
    assert agrees(result, exact(h2_ansatz, h2()))
    assert result.record._rounds[-1].is_tilted == (limit == 120)


@pytest.mark.parametrize("options", [{"adapt": False}, {"duals": "canonical"}])
def test_few_circuits_are_designed_even_if_nothing_is_learned(options):
    result = measure(h2_ansatz, h2(), 20_000, circuits=7, **options)
    assert agrees(result, exact(h2_ansatz, h2()))
    assert result.stderr**2 * result.shots < 0.195  # PennyLane's grouping


def test_too_few_circuits_are_refused_with_the_number_needed():
    with pytest.raises(ValueError, match="circuits=4 is too few: the observables need 5"):
        measure(h2_ansatz, h2(), circuits=4)
    with pytest.raises(ValueError, match="circuits"):
        qml.device("povm.qubit", circuits=0)


def test_a_later_question_is_answered_if_it_is_covered_or_was_named():
    record = measure(circuits=2).record
    assert agrees(record.estimate(qml.Z(0)), exact(ansatz3, qml.Z(0)))
    with pytest.raises(ValueError, match=r"cannot answer for the term Y\(1\)"):
        record.estimate(H3 + qml.Y(1))
    aimed = measure(circuits=3, adapt=povm.Adapt(targets=[qml.Y(1)])).record
    assert agrees(aimed.estimate(qml.Y(1)), exact(ansatz3, qml.Y(1)))
    merged = (record + measure(seed=2).record).estimate(qml.Y(1))
    assert agrees(merged, exact(ansatz3, qml.Y(1)))
    assert merged.shots == 4_000
