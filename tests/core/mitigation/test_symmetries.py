"""`symmetries=` on the device and on records, against exactly projected density matrices."""

import pickle

import numpy as np
import pennylane as qml
import pytest

import pennylane_povm as povm
from tests.core.mitigation.exact import H2_GROUP, PARITIES, mixed, noisy_h2, projected
from tests.helpers import H3, agrees, ansatz3, exact, h2, h2_ansatz, measure, qnode

NUMBER = [(qml.qchem.particle_number(4), 2), (qml.qchem.spinz(4), 0)]


@pytest.mark.parametrize("symmetries", [PARITIES, "auto", NUMBER], ids=["parities", "auto", "N"])
def test_the_value_is_the_projected_one_and_the_result_shows_the_rest(symmetries):
    result = measure(noisy_h2, h2(), 20_000, **mixed(symmetries=symmetries))
    named = H2_GROUP if symmetries == "auto" else symmetries
    (truth, share), (raw, _) = (projected(noisy_h2, h2(), s, range(4)) for s in (named, []))
    assert agrees(result, truth)
    assert not agrees(result, raw, 10)
    assert result.kept == pytest.approx(share, abs=0.02)
    assert result.unmitigated == pytest.approx(raw, abs=0.02)
    assert "unmitigated" in repr(result)
    assert f"{result.kept:.1%} of the state kept" in result._repr_html_()
    assert result.record.estimate(h2()).value == result.unmitigated
    again = result.record.estimate(h2(), symmetries=result.symmetries)
    assert (again.value, again.stderr) == pytest.approx((result.value, result.stderr))


@pytest.mark.parametrize(
    "options",
    [{}, {"circuits": 27}, {"adapt": False}, {"family": "dilation"}, {"duals": "canonical"}],
    ids=str,
)
def test_a_symmetry_that_neither_the_circuit_nor_the_observable_has(options):
    symmetries = [(qml.X(0) @ qml.Z(1), 1)]
    result = measure(shots=20_000, symmetries=symmetries, **options)
    truth, share = projected(ansatz3, H3, symmetries, range(3))
    assert agrees(result, truth)
    assert not agrees(result, exact())
    assert result.kept == pytest.approx(share, abs=0.04)
    assert result.unmitigated == pytest.approx(exact(), abs=0.15)


@pytest.mark.slow
def test_error_bars_cover_and_the_ratio_has_no_bias():
    symmetries = [(qml.X(0) @ qml.Z(1), -1)]
    truth, _ = projected(ansatz3, H3 + 50, symmetries, range(3))
    results = [measure(ansatz3, H3 + 50, 1_500, symmetries=symmetries, seed=s) for s in range(100)]
    scores = np.array([(result.value - truth) / result.stderr for result in results])
    assert abs(scores.mean()) < 3.5 / np.sqrt(len(scores))
    assert scores.std() == pytest.approx(1, abs=0.22)


def test_wire_labels_and_a_symmetry_on_a_wire_that_nothing_else_touches():
    def ansatz():
        qml.RY(0.9, "b")
        qml.CNOT(["b", 7])
        qml.BitFlip(0.2, 7)

    observable = qml.Z(7) + qml.X("b") @ qml.X(7)
    symmetries, wires = [(qml.Z("b") @ qml.Z(7) @ qml.Z("idle"), 1)], [7, "idle", "b"]
    result = measure(ansatz, observable, **mixed(wires, symmetries=symmetries))
    assert agrees(result, np.cos(0.9) + np.sin(0.9))


def test_several_observables_broadcasting_and_a_shot_vector():
    observables, angles = [h2(), qml.Z(0), qml.X(0), qml.Z(0) @ qml.Z(2)], np.array([0.2, 2.0])

    @qml.qnode(qml.device("povm.qubit", **mixed(symmetries=PARITIES, seed=1)), shots=(3000, 4000))
    def circuit(angle):
        noisy_h2(angle)
        return [qml.expval(observable) for observable in observables]

    truths = [
        [projected(noisy_h2, o, PARITIES, range(4), a)[0] for a in angles] for o in observables
    ]
    assert np.allclose(circuit(angles), truths, atol=0.08)
    for copy in povm.estimate(circuit)(angles):
        for result, truth in zip(np.ravel(copy), np.ravel(truths), strict=True):
            assert abs(result.value - truth) <= 4 * result.stderr + 1e-12


@pytest.mark.parametrize("generators", [10, 20])
def test_many_generators(generators):
    def cat():
        qml.RY(1.0, 0)
        for wire in range(generators):
            qml.CNOT([wire, wire + 1])

    wires = generators + 1
    observable = qml.sum(*map(qml.Z, range(wires))) + qml.Z(3) @ qml.Z(4)
    options = mixed(wires, readout_prob=0.03, symmetries="auto")
    result = measure(cat, observable, 30_000 if wires < 12 else 6_000, **options)
    assert len(result.symmetries) == generators
    assert agrees(result, wires * np.cos(1.0) + 1)
    assert result.stderr < 1.6 * wires * np.sin(1.0) / np.sqrt(result.kept * result.shots)
    assert result.kept == pytest.approx(0.97**wires, abs=0.04)


def test_many_generators_that_are_not_diagonal():
    def cluster():
        qml.RY(1.0, 0)
        for wire in range(1, 11):
            qml.H(wire)
            qml.CZ([wire - 1, wire])
        qml.BitFlip(0.2, 0)

    observable = qml.Z(0) + qml.X(0) @ qml.Z(1)
    result = measure(cluster, observable, 30_000, **mixed(11, symmetries="auto"))
    assert len(result.symmetries) == 10
    assert agrees(result, np.cos(1.0) + np.sin(1.0))
    assert not agrees(result, 0.6 * np.cos(1.0) + np.sin(1.0))


@pytest.mark.slow
def test_the_error_of_the_drawn_cosets_is_in_the_error_bar(monkeypatch):
    # A quarter of these counts lie in one other sector, which a small subgroup may well miss.
    monkeypatch.setattr("pennylane_povm.core.mitigation.projection._SAMPLED_TERMS", 0)
    wires, scores = 16, []
    symmetries = [(qml.Z(wire), 1) for wire in range(1, wires)]
    for error in np.random.default_rng(0).integers(2, size=(60, wires - 1)):
        counts = {"0" * wires: 3_000, "1" + "".join(map(str, error)): 1_000}
        result = povm.Record.from_counts({"Z" * wires: counts}).estimate(
            qml.Z(0), symmetries=symmetries
        )
        scores.append(((result.value - 1) / result.stderr, result.value - 1))
    scores, errors = np.array(scores).T
    assert np.abs(errors).max() > 0.1
    assert np.mean(np.abs(scores) < 1.96) >= 0.95


def test_counts_give_the_postselected_mean():
    record = povm.Record.from_counts({"ZZ": {"00": 600, "11": 200, "01": 150, "10": 50}})
    result = record.estimate(qml.Z(0) + qml.X(0), symmetries=[(qml.Z(0) @ qml.Z(1), 1)])
    assert (result.value, result.kept) == pytest.approx((0.5, 0.8))
    assert result.stderr == pytest.approx(np.sqrt(0.75 / 800), rel=0.02)
    assert np.isnan(result.unmitigated)
    with pytest.raises(ValueError, match=r"Y\(0\) @ Y\(1\).*products with the symmetries"):
        (record + povm.Record.from_counts({"XX": {"00": 90, "11": 10}})).estimate(
            qml.X(0) @ qml.X(1), symmetries=[(qml.Z(0) @ qml.Z(1), 1)]
        )
    with pytest.raises(ValueError, match="needs the circuit"):
        record.estimate(qml.Z(0), symmetries="auto")


def test_any_record_of_the_device_can_be_projected_later(tmp_path):
    record = measure(noisy_h2, h2(), 30_000, **mixed(adapt=False)).record
    record.save(tmp_path / "h2.povm")
    first = record.estimate(h2(), symmetries="auto")
    assert agrees(first, projected(noisy_h2, h2(), H2_GROUP, range(4))[0])
    for copy in povm.Record.load(tmp_path / "h2.povm"), pickle.loads(pickle.dumps(record)):
        assert copy.estimate(h2(), symmetries="auto").value == pytest.approx(first.value)
    both = record + measure(noisy_h2, h2(), 30_000, **mixed(adapt=False, seed=2)).record
    results, covariance = both.estimate([h2(), 2 * h2()], symmetries="auto", covariance=True)
    assert results[0].stderr < 0.8 * first.stderr
    assert covariance[0, 1] == pytest.approx(2 * results[0].stderr ** 2)


def test_precision_is_that_of_the_projected_value():
    options = mixed(readout_prob=0.03, calibrate=True)
    result = measure(h2_ansatz, h2(), 10**6, precision=2e-3, symmetries="auto", **options)
    plain = measure(h2_ansatz, h2(), 10**6, precision=2e-3, **options)
    assert result.converged
    assert 1.2e-3 < result.stderr <= 2e-3
    assert agrees(result, exact(h2_ansatz, h2()))
    assert result.shots + result.calibration_shots < 0.6 * (plain.shots + plain.calibration_shots)


def test_an_empty_sector_is_refused_before_any_shot_if_that_is_provable():
    device = qml.device("povm.qubit", symmetries=[(qml.Z(0) @ qml.Z(2), 1)])
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match="outside the sector"):
        qnode(device, h2_ansatz, h2())()
    assert not tracker.totals
    with pytest.raises(ValueError, match="outside the sector"):
        measure(h2_ansatz, h2(), symmetries=[(qml.qchem.particle_number(4), 4)])


def test_an_empty_sector_stops_the_run_and_keeps_its_data():
    device = qml.device("povm.qubit", symmetries=[(qml.Z(0), -1)], seed=1)
    with pytest.raises(ValueError, match="almost none of the data"):
        qnode(device, lambda: (qml.RY(0.05, 0), qml.H(1)), qml.X(1), 10**6)()
    assert 0 < device.records[0].shots < 10**5
    with pytest.raises(ValueError, match="almost none of the data"):
        device.records[0].estimate(qml.X(1), symmetries=[(qml.Z(0), -1)])
    with pytest.warns(povm.POVMWarning, match="may be noise alone"):
        qnode(device, lambda: (qml.RY(0.6, 0), qml.H(1)), qml.X(1), 10**4)()


@pytest.mark.parametrize(
    "symmetries", ["all", True, [qml.Z(0)], (qml.Z(0), 1), [(qml.Z(0), "+")], [("Z", 1)]], ids=str
)
def test_bad_symmetries_are_refused(symmetries):
    with pytest.raises((ValueError, TypeError), match="symmetries must be"):
        qml.device("povm.qubit", symmetries=symmetries)


def test_a_variance_is_said_to_be_unmitigated():
    @qml.qnode(qml.device("povm.qubit", symmetries=PARITIES), shots=100)
    def circuit():
        h2_ansatz()
        return qml.var(qml.Z(0))

    with pytest.warns(povm.POVMWarning, match="not to qml.var"):
        circuit()


def test_without_shots_the_projection_is_exact():
    for symmetries, named in ("auto", H2_GROUP), (NUMBER, NUMBER):
        device = qml.device("povm.qubit", **mixed(symmetries=symmetries))
        values = qnode(device, noisy_h2, h2(), None)(np.array([0.2, 1.0]))
        truths = [projected(noisy_h2, h2(), named, range(4), angle)[0] for angle in (0.2, 1.0)]
        assert values == pytest.approx(truths)


def test_a_state_that_no_proof_can_follow():
    def ansatz():
        qml.QubitDensityMatrix(np.diag([0.5, 0.2, 0.05, 0.25]), [0, 1])

    result = measure(ansatz, qml.Z(0), **mixed(2, symmetries=[(qml.Z(0) @ qml.Z(1), 1)]))
    assert agrees(result, 1 / 3)


def test_a_condition_is_not_taken_for_a_gate():
    def ansatz():
        qml.RY(0.7, 0)
        qml.cond(qml.measure(0), qml.X)(1)

    for shots in None, 4_000:
        circuit = qnode(
            qml.device("povm.qubit", symmetries="auto", seed=1), ansatz, qml.Z(1), shots
        )
        assert circuit.update(mcm_method="deferred")() == pytest.approx(np.cos(0.7), abs=0.05)


def test_a_handful_of_shots_is_flagged():
    with pytest.warns(povm.POVMWarning, match="Too few shots"):
        assert not measure(noisy_h2, h2(), 10, **mixed(symmetries="auto")).reliable


def test_a_record_does_not_trust_arrays_that_were_overwritten():
    gate = np.eye(2)
    record = measure(lambda: qml.QubitUnitary(gate, 0), qml.Z(0), 500).record
    gate[:] = [[0, 1], [1, 0]]
    with pytest.raises(ValueError, match="needs the circuit"):
        record.estimate(qml.Z(0), symmetries="auto")


def test_records_of_different_sectors_merge_into_one_that_knows_none():
    records = [
        measure(lambda w=w: (qml.X(w), qml.H(2)), qml.Z(0) @ qml.Z(1)).record for w in (0, 1)
    ]
    with pytest.raises(ValueError, match="needs the circuit"):
        (records[0] + records[1]).estimate(qml.Z(0), symmetries="auto")
