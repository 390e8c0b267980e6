"""Observables as dicts of Pauli labels."""

import numpy as np
import pytest

import pennylane_povm as povm

COUNTS = {"ZX": {"00": 10, "01": 70, "11": 20}}


def test_letters_follow_the_records_wires():
    record = povm.Record.from_counts(COUNTS, wires=["b", "a"])
    results = record.estimate([{"ZI": 1}, {"IX": 0.5, "II": 2}], duals="canonical")
    assert [result.value for result in results] == pytest.approx([0.6, 2 - 0.4])


@pytest.mark.parametrize("label", ["Z", "zi", "ZQ", ("Z", "I")])
def test_bad_labels_are_named(label):
    with pytest.raises(ValueError, match="needs 2 letters of I, X, Y and Z"):
        povm.Record.from_counts(COUNTS).estimate({label: 1.0})


@pytest.mark.parametrize("coefficient", [1j, np.nan, "1", None, [1.0], [1.0, 2.0]])
def test_bad_coefficients_are_named(coefficient):
    with pytest.raises(ValueError, match="coefficient of ZI must be real and finite"):
        povm.Record.from_counts(COUNTS).estimate({"ZI": coefficient})
