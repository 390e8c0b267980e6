"""The forms in which people hold counts and samples, and their bit order."""

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.quantum_info import Pauli, PauliList
from qiskit.result import Counts, ProbDistribution, QuasiDistribution

import pennylane_povm as povm
from tests.core.records.test_counts import counts_of
from tests.core.records.test_record import shadow
from tests.helpers import FRAGILE, H3, agrees, exact


def first_shot(counts, **options):
    record = povm.Record.from_counts(counts, **options)
    return record.settings[0].tolist(), record.outcomes[0].tolist()


def run(circuits):
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.measure_all()
    return BasicSimulator().run([circuit] * circuits, shots=5).result()


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=1, max_size=70))
def test_every_form_puts_the_same_bit_on_the_same_wire(shot):
    bases, bits = truth = tuple(map(list, zip(*shot, strict=True)))
    word, text = "".join("XYZ"[basis] for basis in bases), "".join(map(str, bits))
    pauli, number = Pauli(word[::-1]), sum(bit << wire for wire, bit in enumerate(bits))
    array = BitArray.from_bool_array(np.array([bits], bool), order="little")
    for own in array, array.reshape(1, 1), Counts({number: 3}), {hex(number): 3}:
        assert first_shot({-pauli: own}) == truth
        assert first_shot({word[::-1]: own}, bit_order="qiskit") == truth
    assert first_shot({pauli: {number: 3}}, bit_order="qiskit") == truth
    for own in {text: 3}, {int(text, 2): 3}, Counts({text: 3}):
        assert first_shot({word: own}, bit_order="pennylane") == truth
        assert first_shot({pauli: own}, bit_order="pennylane") == truth


def test_a_result_of_one_experiment_is_read():
    assert first_shot({"ZZZ": run(1)}) == ([2, 2, 2], [1, 0, 0])


@pytest.mark.parametrize(
    ("counts", "options", "read"),
    [
        ({"XZ": Counts({"01": 3})}, {}, ([2, 0], [1, 0])),
        ({Pauli("XZ"): {"01": 3}}, {}, ([2, 0], [1, 0])),
        ({"ZZ": {1: 3}}, {}, ([2, 2], [0, 1])),
        ({"ZZ": Counts({"01": 3})}, {"wires": [1, 0]}, ([2, 2], [1, 0])),
        ({"ZI": {"0x1": 3}}, {"bit_order": "qiskit"}, ([255, 2], [0, 0])),
    ],
)
def test_a_guess_draws_a_warning(counts, options, read):
    with pytest.warns(povm.POVMWarning, match="pass bit"):
        assert first_shot(counts, **options) == read


@pytest.mark.parametrize(
    ("own", "message"),
    [
        (BitArray(np.zeros((2, 5, 1), np.uint8), 3), "2 experiments"),
        (run(2), "2 experiments"),
        (run(2).get_counts(), "one experiment"),
        (QuasiDistribution({0: 1.0}), "raw counts"),
        (ProbDistribution({0: 0.5, 1: 0.5}), "raw counts"),
        ({"000": 1.02, "001": -0.02}, "raw counts"),
        ({"0x8": 3}, "length 4"),
        ({-1: 3}, "eigenvalues"),
    ],
)
def test_what_is_not_the_counts_of_one_experiment_is_refused(own, message):
    with pytest.raises((TypeError, ValueError), match=message):
        povm.Record.from_counts({"ZZZ": own})


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_frequencies_times_shots_are_counts(kind):
    counts = {"0": kind(0.57) * 100_000, "1": kind(0.43) * 100_000}
    assert povm.Record.from_counts({"Z": counts}).outcomes.sum() == 43_000


def test_an_identity_is_no_measurement(tmp_path):
    counts = {"IX": {"00": 400, "01": 100}, "ZI": {"1": 450, "0": 50}, "II": {"00": 9}}
    povm.Record.from_counts(counts).save(tmp_path / "saved")
    record = povm.Record.load(tmp_path / "saved")
    results = record.estimate([qml.Z(0), qml.X(1)])
    np.testing.assert_allclose([own.value for own in results], [-0.8, 0.6])
    np.testing.assert_allclose(
        [own.stderr for own in results], [0.6, 0.8] / np.sqrt(500), rtol=0.02
    )
    for term in qml.Z(1), qml.Z(0) @ qml.X(1):
        with pytest.raises(ValueError, match="cannot answer"):
            record.estimate(term)
    merged = record + povm.Record.from_counts({"ZZ": {"11": 450, "01": 50}})
    assert merged.estimate(qml.Z(0) + qml.Z(1)).value == pytest.approx(-1.8, abs=1e-3)


def test_calibrated_counts_with_identities():
    flips = np.array([[0.97, 0.15], [0.03, 0.85]])
    readout, rng = np.kron(np.kron(flips, flips), flips), np.random.default_rng(0)
    counts = counts_of(rng, 30_000, ["ZZZ", "XZY", "XXZ"], readout)
    record = povm.Record.from_counts(dict(zip(["ZZI", "XIY", "IXZ"], counts.values(), strict=True)))
    prepared = {f"{p:03b}": dict(enumerate(rng.multinomial(50_000, readout[:, p]))) for p in (0, 7)}
    calibration = povm.Calibration.from_counts(prepared, bit_order="pennylane")
    assert agrees(record.with_calibration(calibration).estimate(FRAGILE), exact(observable=FRAGILE))
    assert not agrees(record.estimate(FRAGILE), exact(observable=FRAGILE))


def test_shadows_in_every_form_give_one_value():
    bits, recipes = shadow(300)
    letters = np.array(list("XYZ"))[recipes]
    words = ["".join(row) for row in letters]
    mirrored = [word[::-1] for word in words]
    array = BitArray.from_bool_array(bits.astype(bool), order="little")
    value = qml.ClassicalShadow(bits, recipes).expval(H3, k=1)

    def estimate(*data, observable=H3):
        return povm.Record.from_samples(*data).estimate(observable, duals="canonical").value

    for data in (bits, letters), (bits, words), (array, recipes), (array, PauliList(mirrored)):
        assert estimate(*data) == pytest.approx(value)
    named = qml.ClassicalShadow(bits, recipes, wire_map=list("abc"))
    assert estimate(named, observable=H3.map_wires(dict(enumerate("abc")))) == pytest.approx(value)
    with pytest.warns(povm.POVMWarning, match="first wire last"):
        assert estimate(array, mirrored) == pytest.approx(value)
    with pytest.raises(ValueError, match="3 experiments"):
        estimate(array.reshape(3, 100), recipes)
