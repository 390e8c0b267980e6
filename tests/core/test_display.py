"""What a notebook shows."""

from dataclasses import replace
from xml.etree import ElementTree

import pennylane as qml
import pytest

import pennylane_povm as povm

LABEL = "<img src='x'> & $1$"


def shown(thing):
    """The title, the rows by their names, and all the text."""
    root = ElementTree.fromstring(thing._repr_html_())
    assert {node.tag for node in root.iter()} <= {
        "div",
        "strong",
        "table",
        "tr",
        "th",
        "td",
        "p",
        "em",
    }
    rows = {row[0].text: row[1].text for row in root.iter("tr")}
    return root[0].text, rows, "".join(root.itertext())


@pytest.fixture(scope="module")
def circuit():
    device = qml.device("povm.qubit", wires=[LABEL, 1], calibrate=True, symmetries="auto", seed=1)

    @qml.qnode(device, shots=12_000)
    def energy(angle):
        qml.IsingXX(angle, [LABEL, 1])
        return qml.expval(qml.Z(LABEL))

    return energy


def test_tables_hold_the_numbers_and_labels_stay_text(circuit):
    plan, result = povm.plan(circuit)(2.5), povm.estimate(circuit)(2.5)
    for thing in plan, result, result.record:
        _, rows, text = shown(thing)
        assert rows["shots"] == "12,000" and LABEL in text
    assert repr(result).startswith(shown(result)[0])
    assert shown(result.record)[1]["wires"] == f"{LABEL}, 1"
    assert shown(replace(plan, seconds=12.34))[1]["billed seconds"] == "12.3"


def test_a_calibration_has_a_row_for_each_qubit():
    counts = {"0": {"0": 98, "1": 2}, "1": {"0": 5, "1": 95}}
    _, rows, _ = shown(povm.Calibration.from_counts(counts, qubits=[LABEL]))
    assert rows[f"qubit {LABEL!r}"] == "2.00% 5.00%"


def test_a_minimum_shows_its_verdict(circuit):
    found = povm.minimize(circuit, 2.5, 0.1, final_shots=5_000)
    title, rows, text = shown(found)
    assert repr(found).startswith(title) and found.verdict in text
    assert float(rows["x"]) == pytest.approx(found.x, abs=1e-3)


def test_an_exact_result():
    assert shown(povm.Result(0.25, 0.0))[0] == "0.25 (exact)"
