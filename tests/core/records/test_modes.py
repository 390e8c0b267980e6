"""Mode p is wire p, and idle wires are modes too."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_povm as povm
from tests.helpers import measure, random_state

STATE = random_state(np.random.default_rng(0), 3)
WHOLE = np.einsum("acd,b,e->abcde", STATE.reshape(2, 2, 2), [1, 0], [1, 0]).ravel()


def record_on(wires, used=(0, 2, 3), **options):
    options = {"adapt": False, "wires": wires, **options}
    return measure(lambda: qml.StatePrep(STATE, used), qml.Z(used[0]), 5_000, **options).record


def assert_close(found, truth):
    assert np.all(np.abs(found.value - truth) <= 4 * found.stderr + 1e-12)
    assert found.stderr.max() < 0.05


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path, wires = tmp_path_factory.mktemp("modes") / "saved", [3, 0, 4, 2, 1]
    (record_on(wires) + record_on(wires, seed=2)).with_calibration(None).save(path)
    return povm.Record.load(path)


@pytest.mark.parametrize("mapping", ["jordan_wigner", "parity", "bravyi_kitaev"])
def test_shuffled_and_idle_wires(saved, mapping):
    transform = {
        "jordan_wigner": qml.jordan_wigner,
        "parity": lambda a: qml.parity_transform(a, 5),
        "bravyi_kitaev": lambda a: qml.bravyi_kitaev(a, 5),
    }[mapping]
    a = np.array([qml.matrix(transform(qml.fermi.FermiA(p)), range(5)) for p in range(5)])
    one, two = a @ WHOLE, np.einsum("rij,sj->rsi", a, a @ WHOLE)
    assert_close(saved.one_rdm(mapping), one.conj() @ one.T)
    assert_close(saved.two_rdm(mapping), np.einsum("qpi,rsi->pqrs", two.conj(), two))


@pytest.mark.parametrize("wires", [[1, 3], [4]])
def test_density_matrices_of_idle_wires(saved, wires):
    assert_close(saved.density_matrix(wires), qml.math.reduce_statevector(WHOLE, wires))


def test_without_device_wires_the_modes_end_at_the_highest():
    occupations = [qml.math.reduce_statevector(WHOLE, [wire])[1, 1] for wire in range(4)]
    np.testing.assert_allclose(np.diag(record_on(None).one_rdm()), occupations, atol=0.05)


def test_a_large_device_costs_little_more_than_its_busy_wires():
    found = record_on(24).two_rdm().value
    assert found.shape == (24,) * 4
    assert np.count_nonzero(found) == np.count_nonzero(found[:4, :4, :4, :4]) == 36


@pytest.mark.parametrize(("wires", "modes"), [(["b", "a"], ["b", "a"]), ([2, 0], [0, 2])])
def test_other_labels_draw_a_warning_unless_the_modes_are_named(wires, modes):
    counts = {p + q: {"00": 5, "10": 5} for p in "XY" for q in "XY"} | {"ZZ": {"10": 20}}
    record = povm.Record.from_counts(counts, wires=wires)
    with pytest.warns(povm.POVMWarning, match="pass wires="):
        found = record.one_rdm().value
    np.testing.assert_array_equal(found, record.one_rdm(wires=modes).value)
    assert found[(filled := modes.index(wires[0])), filled] == pytest.approx(1)
