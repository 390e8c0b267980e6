import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.stats import unitary_group

from pennylane_povm import Dilation, Projective
from pennylane_povm.core.povms import simplex
from pennylane_povm.core.povms.effects import b_matrix, to_matrices
from pennylane_povm.core.povms.povm import LocalPOVM
from tests.helpers import from_matrices

seeds = st.integers(0, 2**32)
FAMILIES = [
    Projective(),
    Projective(5),
    Projective(outcomes=4),
    Projective(9, outcomes=7),
    Dilation(),
]


@given(seeds, st.integers(2, 8))
def test_hyperspherical_angles_invert(seed, size):
    probabilities = np.random.default_rng(seed).dirichlet(np.full(size, 0.3))
    angles = simplex.to_angles(probabilities)
    assert np.all((angles >= 0) & (angles <= np.pi / 2))
    np.testing.assert_allclose(simplex.to_probabilities(angles), probabilities, atol=1e-12)


@given(seeds, st.sampled_from(FAMILIES))
def test_any_parameters_give_a_povm_that_its_b_matrix_inverts(seed, family):
    rng = np.random.default_rng(seed)
    effects = family.effects(family.start + rng.normal(0, 0.3, family.start.shape))
    matrices = to_matrices(effects)
    np.testing.assert_allclose(matrices.sum(axis=0), np.eye(2), atol=1e-12)
    assert np.linalg.eigvalsh(matrices).min() > -1e-12
    state = np.array([1, *rng.uniform(-0.5, 0.5, 3)])
    np.testing.assert_allclose(b_matrix(effects, state).T @ effects, np.eye(4), atol=1e-7)


def test_canonical_duals_of_biased_pauli_bases_are_those_of_biased_shadows():
    family = Projective(probabilities=[0.2, 0.3, 0.5])
    expected = np.kron(np.diag([5, 10 / 3, 2]), [[1], [-1]])
    np.testing.assert_allclose(b_matrix(family.effects(family.start))[:, 1:], expected, atol=1e-12)


def test_four_outcomes_default_to_the_best_tetrahedron_without_an_ancilla():
    effects = Projective(outcomes=4).effects(Projective(outcomes=4).start)
    lengths = np.linalg.norm(effects[:, 1:], axis=1) / effects[:, 0]
    np.testing.assert_allclose(lengths, np.sqrt(2 / 3), rtol=0.04)


def test_relabelled_effects_follow_the_papers_formula():
    relabelling = np.random.default_rng(0).dirichlet(np.ones(4), (3, 2))
    family = Projective(probabilities=[0.2, 0.3, 0.5], relabelling=relabelling)
    paulis = [qml.matrix(p(0)) for p in (qml.X, qml.Y, qml.Z)]
    projectors = np.array([[(np.eye(2) + sign * p) / 2 for sign in (1, -1)] for p in paulis])
    expected = np.einsum("kbm,k,kbij->mij", relabelling, [0.2, 0.3, 0.5], projectors)
    np.testing.assert_allclose(to_matrices(family.effects(family.start)), expected, atol=1e-12)


@pytest.mark.parametrize("start", ["tetrahedral", "polar"])
def test_dilation_starts_are_symmetric(start):
    matrices = to_matrices(Dilation(start).effects(Dilation(start).start))
    overlaps = np.einsum("aij,bji->ab", matrices, matrices).real
    np.testing.assert_allclose(overlaps, (2 * np.eye(4) + 1) / 12, atol=1e-12)
    assert np.isclose(matrices[:, 0, 0].real.max(), 0.5) == (start == "polar")


@given(seeds)
def test_dilation_effects_and_bras_match_its_two_cnot_circuit(seed):
    local = LocalPOVM(Dilation(), np.random.default_rng(seed).uniform(-3, 3, 8))
    angles = iter(local.stage.angles[0])
    gates = [
        qml.CNOT(["s", "a"]) if step == "c" else qml.Rot(*next(angles), wires=step)
        for step in local.stage.steps
    ]
    rows = qml.matrix(qml.tape.QuantumScript(gates), wire_order=["a", "s"])[:, :2]
    assert local.stage.steps.count("c") == 2
    np.testing.assert_allclose(local.stage.bras[0], rows, atol=1e-12)
    expected = from_matrices(rows.conj()[:, :, None] * rows[:, None, :])
    np.testing.assert_allclose(local.ideal_effects[0], expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_eight_angles_reach_the_povm_of_any_two_qubit_unitary(seed):
    rows, family = unitary_group.rvs(4, random_state=seed)[:, :2], Dilation()
    target = from_matrices(rows.conj()[:, :, None] * rows[:, None, :])
    starts = np.random.default_rng(seed).uniform(-3, 3, (8, 8))
    fits = (least_squares(lambda x: (family.effects(x) - target).ravel(), x) for x in starts)
    assert any(fit.cost < 1e-14 for fit in fits)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Projective(2), "informationally complete"),
        (lambda: Projective(outcomes=3), "informationally complete"),
        (lambda: Projective(probabilities=[0.5, 0, 0.5]), "informationally complete"),
        (lambda: Projective([[1, 0, 0], [0, 0, 1], [1, 0, 1]]), "informationally complete"),
        (lambda: Projective(relabelling=np.full((3, 2, 4), 0.25)), "informationally complete"),
        (lambda: Projective(probabilities=[0.5, 0.5, 0.5]), "sum to 1"),
        (lambda: Projective([[np.nan, 0, 0]] * 3), "Bloch vectors"),
        (lambda: Dilation(np.zeros(8)), "informationally complete"),
        (lambda: Dilation("cube"), "'cube'"),
        (lambda: Dilation(ancillas=[4, 4]), "its own"),
    ],
)
def test_bad_families_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
