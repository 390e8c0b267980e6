"""Stabiliser groups, projectors and their expansions, against dense matrices."""

from functools import reduce

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pennylane_povm.core.mitigation.projection import COSETS, Projection, _detecting_subgroup
from pennylane_povm.core.mitigation.sector import Sector
from pennylane_povm.core.paulis.algebra import anticommute, applied
from pennylane_povm.core.paulis.clifford import stabilisers_after
from pennylane_povm.core.paulis.matrices import PAULIS
from pennylane_povm.core.paulis.stabilisers import Stabilisers
from pennylane_povm.plugin import observables
from pennylane_povm.plugin.circuit import PennyLaneCircuit
from tests.core.mitigation.exact import projector
from tests.helpers import dense, random_state, random_sums

SEEDS = st.integers(0, 2**32)


def matrix(string):
    return reduce(np.kron, PAULIS[string])


def random_clifford(rng, wires, gates=30):
    kinds = [qml.H, qml.S, qml.SX, qml.X, qml.CNOT, qml.CZ, qml.ISWAP, qml.CY]
    chosen = [kinds[index] for index in rng.integers(len(kinds), size=gates)]
    return [kind(rng.permutation(wires)[: kind.num_wires].tolist()) for kind in chosen]


def state_of(gates, wires):
    return qml.matrix(qml.tape.QuantumScript(gates), wire_order=range(wires))[:, 0]


def stabilises(group, state):
    pairs = zip(group.letters, group.signs, strict=True)
    return all(np.allclose(matrix(string) @ state, sign * state) for string, sign in pairs)


@given(SEEDS)
def test_strings_act_on_vectors_as_their_matrices_do(seed):
    rng = np.random.default_rng(seed)
    string, state = rng.integers(4, size=4).astype(np.uint8), random_state(rng, 4)
    assert np.allclose(applied(string, state), matrix(string) @ state)


@given(SEEDS)
def test_clifford_circuits_keep_a_full_group_and_vectors_give_it_back(seed):
    rng = np.random.default_rng(seed)
    gates = random_clifford(rng, 4)
    group, state = stabilisers_after(PennyLaneCircuit(gates, range(4))), state_of(gates, 4)
    assert len(group) == 4
    assert stabilises(group, state)
    found = Stabilisers.of_vector(state).canonical
    assert np.array_equal(found.letters, group.letters)
    assert np.array_equal(found.signs, group.signs)
    strings = rng.integers(4, size=(40, 4)).astype(np.uint8)
    means = [np.vdot(state, matrix(string) @ state) for string in strings]
    assert np.allclose(group.expectations(strings), means)


@given(SEEDS)
def test_what_survives_other_gates_is_true(seed):
    rng = np.random.default_rng(seed)
    gates = random_clifford(rng, 5)
    others = [qml.RZ(0.3, 1), qml.Toffoli([0, 2, 4]), qml.PauliRot(0.4, "XYZXY", range(5))]
    gates.insert(rng.integers(30), others[rng.integers(3)])
    group = stabilisers_after(PennyLaneCircuit(gates, range(5)))
    assert len(group) >= 2
    assert stabilises(group, state_of(gates, 5))


NUMBER, SPIN = qml.qchem.particle_number(4), qml.qchem.spinz(4)
SECTORS = {
    "parities": [(qml.Z(0) @ qml.Z(2), -1), (qml.Z(1) @ qml.Z(3), 1)],
    "not diagonal": [(qml.X(0) @ qml.X(1), -1), (qml.Y(0) @ qml.Y(1) @ qml.Z(3), 1)],
    "dependent and scaled": [(qml.Z(0), 1), (2 * qml.Z(1) + 1, -1), (qml.Z(0) @ qml.Z(1), -1)],
    "number and spin": [(NUMBER, 2), (SPIN, 0)],
    "number and flip": [(NUMBER, 2), (qml.Z(0) @ qml.Z(1), -1)],
    "total spin": [(qml.qchem.spin2(2, 4), 0.0), (NUMBER, 2)],
}


@pytest.mark.parametrize("name", SECTORS)
def test_expansions_equal_the_dense_sandwich(name):
    sums, centres = random_sums(np.random.default_rng(0), 4, 150, 2), np.array([0.3, -2.0])
    sector, exact = Sector.given(SECTORS[name], range(4)), projector(SECTORS[name], range(4))
    expanded = Projection(sector, sums).centred(centres)
    for owner, centre in enumerate(centres):
        wanted = exact @ dense(sums, owner) @ exact - centre * exact
        assert np.allclose(dense(expanded, owner), wanted)
    assert np.allclose(dense(expanded, 2), exact)
    assert np.allclose(projector(sector.symmetries(observables), range(4)), exact)


@pytest.mark.parametrize(
    ("symmetries", "message"),
    [
        ([(qml.Z(0), 1), (qml.X(0), 1)], "do not commute"),
        ([(qml.Z(0), 1), (qml.Z(1), 1), (qml.Z(0) @ qml.Z(1), -1)], "contradict"),
        (
            [(qml.X(0) @ qml.X(1), 1), (qml.Z(0) @ qml.Z(1), 1), (qml.Y(0) @ qml.Y(1), 1)],
            "contradict",
        ),
        ([(NUMBER, 2), (SPIN, 0.5)], "contradict"),
        ([(NUMBER, 1), (qml.prod(*map(qml.Z, range(4))), 1)], "contradict"),
        ([(qml.Z(0), 0)], "no eigenvalue"),
        ([(NUMBER, 1.5)], "no eigenvalue"),
        ([(1j * qml.Z(0), 1)], "not Hermitian"),
    ],
)
def test_impossible_sectors_are_refused(symmetries, message):
    with pytest.raises(ValueError, match=message):
        Sector.given(symmetries, range(4))


def test_the_expansion_stops_growing_with_the_generators():
    def terms(generators):
        pairs = [(qml.Z(wire) @ qml.Z(wire + 1), 1) for wire in range(generators)]
        sums = random_sums(np.random.default_rng(0), 41, 1)
        sums.letters[:] = 1
        projection = Projection(Sector.given(pairs, range(41)), sums)
        assert projection.draws == COSETS
        return len(projection.centred(np.ones(1)).coefficients)

    assert terms(40) <= terms(14) < 2**12


@given(SEEDS)
def test_the_subgroup_catches_every_error_on_one_wire(seed):
    rng = np.random.default_rng(seed)
    group = stabilisers_after(PennyLaneCircuit(random_clifford(rng, 12, 80), range(12)))
    chosen = _detecting_subgroup(group, rng)
    errors = np.vstack([letter * np.eye(12, dtype=np.uint8) for letter in (1, 2, 3)])
    caught = anticommute(group.products(chosen)[0], errors).any(axis=0)
    assert np.array_equal(caught, anticommute(group.letters, errors).any(axis=0))
    assert len(chosen) <= 4
