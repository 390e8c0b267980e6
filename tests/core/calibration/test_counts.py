"""Counts from elsewhere."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, StatevectorSampler
from qiskit.result import Counts

import pennylane_povm as povm
from pennylane_povm.core.counts import parse_counts
from tests.helpers import agrees, measure, noisy


def test_both_libraries_counts_put_wire_0_first():
    @qml.qnode(qml.device("default.qubit", wires=3), shots=7)
    def flipped():
        qml.X(0)
        return qml.counts(all_outcomes=True)

    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.measure_all()
    sampled = StatevectorSampler().run([circuit], shots=7).result()[0].data.meas
    forms = [(flipped(), "pennylane"), ({(1, 0, 0): np.array(7.0)}, "pennylane")]
    forms += [(form, "qiskit") for form in (sampled, sampled.get_counts(), {"0 01": 7})]
    for counts, order in forms:
        bits, numbers = parse_counts(counts, order)
        assert (bits.tolist(), numbers.tolist()) == ([[1, 0, 0]], [7])


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({"00": 3, "01": -1}, "not negative, got -1 for '01'"),
        ({"00": 0.5}, "whole numbers"),
        ({"00": float("nan")}, "whole numbers"),
        ({"00": "3"}, "whole numbers"),
        ({"00": True}, "whole numbers"),
        ({"00": 3, "011": 1}, "'011' of length 3"),
        ({"0xg": 3}, "letters must be 0, 1"),
        ({-1.0: 3}, "eigenvalues"),
        ({"00": 0}, "all zero"),
        ({}, "empty"),
        ([3, 4], "must map"),
    ],
)
def test_bad_counts_are_named(counts, message):
    with pytest.raises((ValueError, TypeError), match=message):
        parse_counts(counts)


COUNTS = {
    "00": {"00": 9_702, "01": 198, "10": 98, "11": 2},
    "11": {"11": 9_118, "10": 582, "01": 282, "00": 18},
}
RATES = [[[0.01, 0.03]], [[0.02, 0.06]]]


def test_a_calibration_from_counts_has_their_rates_and_binomial_errors(tmp_path):
    povm.Calibration.from_counts(COUNTS, qubits=["a", "b"]).save(tmp_path / "counts.json")
    calibration = povm.Calibration.load(tmp_path / "counts.json")
    assert (calibration.backend, calibration.qubits, calibration.shots) == (
        None,
        ("a", "b"),
        20_000,
    )
    np.testing.assert_allclose([report.errors for report in calibration], RATES, atol=1e-6)
    expected = np.sqrt(np.array([0.02 * 0.98, 0.06 * 0.94]) / 10_000)
    np.testing.assert_allclose(np.diag(calibration["b"].stderr[0, 0]), expected, rtol=0.01)
    assert "qubit 'b': errors 2.00% 6.00%" in repr(calibration)


def test_qiskits_order_holds_for_prepared_and_read_bits():
    counts = {"01": {"01": 90, "00": 10}, "10": {"10": 100}}  # wire 0 is last, and decays
    calibration = povm.Calibration.from_counts(counts, bit_order="qiskit")
    errors = [report.errors[0] for report in calibration]
    np.testing.assert_allclose(errors, [[0, 0.1], [0, 0]], atol=1e-3)


@pytest.mark.parametrize(
    "form",
    [Counts, partial(BitArray.from_counts, num_bits=2), lambda own: Counts(own).hex_outcomes()],
)
def test_qiskits_types_tell_their_order(form):
    counts = {"00": form({"00": 100}), "11": form({"11": 90, "10": 10})}  # wire 0 decays
    errors = [report.errors[0] for report in povm.Calibration.from_counts(counts)]
    np.testing.assert_allclose(errors, [[0, 0.1], [0, 0]], atol=1e-3)
    with pytest.warns(povm.POVMWarning, match="'01'.*bit_order"):
        povm.Calibration.from_counts(counts | {"01": form({"01": 90, "00": 10})})


def test_it_corrects_a_record_of_any_backend():
    options = noisy(wires=2, rates={0: 0.1, 1: 0.2})
    counts = {"00": {"00": 10**5}, "11": {"11": 72_000, "10": 18_000, "01": 8_000, "00": 2_000}}
    calibration, observable = povm.Calibration.from_counts(counts), qml.Z(0) + qml.Z(1)
    result = measure(lambda: qml.X(1), observable, 4_000, **options, calibrate=calibration)
    assert agrees(result, 0)
    assert not agrees(result.record.with_calibration(None).estimate(observable), 0, 8)


def test_correlated_readout_in_counts_is_reported():
    with pytest.warns(povm.POVMWarning, match="Crosstalk"):
        povm.Calibration.from_counts({"00": {"00": 950, "11": 50}, "11": {"11": 1_000}})


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ({"00": {"00": 5}, "01": {"01": 5}}, {}, r"Qubit 0 was never prepared in \|1⟩"),
        ({"00": {"00": 5}, "11": {"111": 5}}, {}, "'11' have outcomes of length 3"),
        ({"00": {"00": 5}, "1": {"1": 5}}, {}, "prepared state '1' of length 1"),
        ({"00": {"00": 5}, "+1": {"11": 5}}, {}, "letters must be 0, 1"),
        ({"0": {"0": 5}, "1": {"1": -5}}, {}, "not negative"),
        ({"00": 5, "11": 5}, {}, "must map bit strings"),
        ({}, {}, "empty"),
        (COUNTS, {"qubits": [3, 3]}, "each of the 2 bits once"),
        (COUNTS, {"bit_order": "little"}, "bit_order must be"),
    ],
)
def test_bad_calibration_counts_are_named(counts, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        povm.Calibration.from_counts(counts, **options)
