from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pennylane as qml
import pytest

import pennylane_povm as povm
from pennylane_povm.core import compute
from pennylane_povm.core.estimation import cross_fitting as estimator
from tests.helpers import H3, agrees, ansatz3, exact, h2, h2_ansatz, measure, noisy, random_state


@pytest.fixture(scope="module")
def record():
    return measure(shots=30_000).record


def shadow(shots, ansatz=ansatz3, wires=3):
    @qml.qnode(qml.device("default.qubit", seed=1), shots=shots)
    def circuit():
        ansatz()
        return qml.classical_shadow(range(wires), seed=1)

    return circuit()


def test_many_observables_in_one_call_equal_one_at_a_time(record):
    words = [qml.pauli.string_to_pauli_word("".join(p)) for p in product("IXYZ", repeat=3)][1:]
    results = record.estimate(words * 40)
    assert len(results) == 2_520
    assert all(
        agrees(result, exact(ansatz3, word), 4.5)
        for result, word in zip(results, words, strict=False)
    )
    assert results[-5].value == pytest.approx(record.estimate(words[-5]).value, abs=1e-12)


def test_density_matrix_and_its_errors(record):
    @qml.qnode(qml.device("default.qubit"))
    def truth():
        ansatz3()
        return qml.density_matrix([2, 0])

    found = record.density_matrix([2, 0])
    assert np.all(np.abs(found.value - truth()) < 4 * found.stderr)
    assert np.trace(found) == pytest.approx(1)
    corner = record.estimate(qml.Projector([0, 1], [2, 0]))
    assert found.stderr[1, 1] == pytest.approx(corner.stderr, rel=0.2)


@pytest.mark.parametrize("mapping", ["jordan_wigner", "parity", "bravyi_kitaev"])
def test_fermionic_density_matrices(mapping):
    state = random_state(np.random.default_rng(0), 4)
    record = measure(lambda: qml.StatePrep(state, range(4)), qml.Z(0), 20_000, adapt=False).record
    transform = {
        "jordan_wigner": qml.jordan_wigner,
        "parity": lambda a: qml.parity_transform(a, 4),
        "bravyi_kitaev": lambda a: qml.bravyi_kitaev(a, 4),
    }[mapping]
    a = np.array([qml.matrix(transform(qml.fermi.FermiA(p)), range(4)) for p in range(4)])
    one, two = a @ state, np.einsum("rij,sj->rsi", a, a @ state)
    for found, truth in [
        (record.one_rdm(mapping), one.conj() @ one.T),
        (record.two_rdm(mapping), np.einsum("qpi,rsi->pqrs", two.conj(), two)),
    ]:
        assert np.all(np.abs(found.value - truth) <= 4 * found.stderr + 1e-12)
        assert found.stderr.max() < 0.03


def test_records_merge(record):
    other = measure(shots=30_000, seed=2, family="dilation").record
    merged = (record + other).estimate(H3)
    assert merged.shots == 60_000
    assert agrees(merged, exact())
    assert merged.stderr < min(record.estimate(H3).stderr, other.estimate(H3).stderr)
    assert (other + record).estimate(H3).value == merged.value
    with pytest.raises(ValueError, match="count twice"):
        record + (record + other)
    with pytest.raises(ValueError, match="cannot be merged"):
        record + measure(h2_ansatz, h2()).record


def test_shadow_data_matches_pennylane_and_gains_from_learned_duals():
    bits, recipes = data = shadow(10_000, h2_ansatz, 4)
    record = povm.Record.from_samples(bits, recipes)
    canonical, learned = record.estimate(h2(), duals="canonical"), record.estimate(h2())
    assert canonical.value == pytest.approx(qml.ClassicalShadow(bits, recipes).expval(h2(), k=1))
    assert agrees(learned, exact(h2_ansatz, h2()))
    assert learned.stderr < 0.7 * canonical.stderr
    assert povm.Record.from_samples(data).estimate(h2()).value == learned.value


def test_bad_samples_are_refused():
    bits, recipes = shadow(600)
    for arguments, options, message in [
        ((1 - 2 * bits, recipes), {}, "whole numbers from 0"),
        ((bits * 0.5, recipes), {}, "whole numbers"),
        ((recipes, bits), {}, "bits must be below 2"),
        ((bits, recipes[:-1]), {}, "differ in shape"),
        ((bits, recipes), {"family": povm.Projective(4)}, "frequencies"),
        ((bits, np.array(list("XYZ"))[recipes]), {"family": povm.Projective(4)}, "letters only"),
        ((bits, np.array(list("XYH"))[recipes]), {}, "letters must be"),
        ((bits,), {}, "bits and recipes"),
        ((bits, recipes), {"shots_per_setting": 2}, "runs of"),
        ((bits, recipes), {"wires": [0, 1]}, "3 columns"),
        ((bits[:2], recipes[:2]), {"family": povm.Projective(4)}, "Too few"),
    ]:
        with pytest.raises(ValueError, match=message):
            povm.Record.from_samples(*arguments, **options)


def test_bad_questions_are_refused(record):
    for ask, message in [
        (lambda: record.estimate(qml.Z(7)), "wire 7"),
        (lambda: record.estimate("ZZ"), "PennyLane operator"),
        (lambda: record.estimate(H3, duals="best"), "duals"),
        (lambda: record.density_matrix(range(7)), "limit is 6"),
        (lambda: record.one_rdm("ternary"), "mapping"),
        (lambda: record.with_calibration(measure(**noisy()).record.calibration), "is of"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ask()


def assert_same(record, monkeypatch, **options):
    expected, matrix = record.estimate([H3, qml.X(0)], covariance=True)
    monkeypatch.setattr(estimator, "_TASK_SHOTS", 700)
    monkeypatch.setattr(estimator, "_HEAVY", 0)
    found, found_matrix = record.estimate([H3, qml.X(0)], covariance=True, **options)
    np.testing.assert_allclose([r.value for r in found], [r.value for r in expected], rtol=1e-11)
    np.testing.assert_allclose(found_matrix, matrix, rtol=1e-9)


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_and_executors_change_nothing(record, monkeypatch, threads):
    monkeypatch.setattr(compute.numba.config, "NUMBA_NUM_THREADS", threads)
    assert_same(record, monkeypatch)
    with ThreadPoolExecutor(threads) as executor:
        assert_same(record, monkeypatch, executor=executor)


def test_a_dask_cluster_changes_nothing(record, monkeypatch):
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 2,
        "threads_per_worker": 1,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert_same(record, monkeypatch, executor=client)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 20


def test_results_print_well():
    result = povm.Result(-1.137284, 0.00123, shots=20_000, history=[0, 0], record=object())
    assert repr(result) == "-1.1373 ± 0.0012 (20,000 shots, 2 rounds)"
    assert "<strong>-1.1373 ± 0.0012</strong>" in result._repr_html_()


def test_plots_show_the_data():
    result = measure(**noisy())
    line = povm.plotting.convergence(result, exact()).axes[0].lines[0]
    assert line.get_xydata()[-1].tolist() == [result.shots, result.stderr]
    assert len(povm.plotting.effects(result).axes) == 6
    bars = povm.plotting.calibration(result.record.calibration).axes[0].patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], [0, 10, 0, 4, 0, 16], atol=2)
    assert len(povm.plotting.weights(result).axes[0].patches) == 2
