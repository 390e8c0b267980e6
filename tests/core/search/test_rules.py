"""Shift rules, and the derivatives that one step's circuits give."""

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pennylane import numpy as pnp

from pennylane_povm.core.search.rules import shift_rule
from pennylane_povm.core.search.stencil import Allotment, Energies, Pair, Stencil
from pennylane_povm.plugin.ansatz import Ansatz
from tests.helpers import H3, h2

SINGLES, DOUBLES = qml.qchem.excitations(2, 4)
HF = np.array([1, 1, 0, 0])


@given(st.lists(st.floats(0.05, 3), min_size=1, max_size=8), st.randoms())
def test_any_spectrum_gives_slope_and_curvature(rates, random):
    rule = shift_rule(tuple((rate,) for rate in rates))
    frequency = abs(sum(random.choice([-1, 0, 1]) * rate for rate in rates))
    shifts, weights, _ = rule.slope
    odd, even = np.sin(frequency * shifts), np.cos(frequency * shifts) - 1
    assert weights @ odd == pytest.approx(frequency, abs=2e-3 * sum(rates))
    assert rule.curvature @ even == pytest.approx(-(frequency**2), abs=0.05 * sum(rates) ** 2)
    assert np.abs(weights).sum() < 1.6 * sum(rates)


def test_an_excitation_gets_the_known_four_term_rule():
    shifts, weights, _ = shift_rule(((0.5, 1.0),)).slope
    assert shifts == pytest.approx(np.array([1, 3, -1, -3]) * np.pi / 2)
    assert weights[:2] == pytest.approx(np.array([2**0.5 + 1, 1 - 2**0.5]) / 32**0.5)


def shared(x):
    for wire in range(3):
        qml.RY(x[0] * (1 + 0.37 * wire), wire)
    qml.IsingZZ(x[0] - 2 * x[1], [0, 1])
    qml.CRX(x[1], [1, 2])
    qml.GlobalPhase(x[1])


def nonlinear(x):
    qml.RY(x[0] * x[1], 0)
    qml.Rot(x[0] ** 2, qml.math.sin(x[1]), 0.3, 1)
    qml.CNOT([1, 2])


def evolutions(x):
    qml.RY(0.4, 0)
    qml.evolve(qml.X(0) @ qml.Y(1) + 0.3 * qml.Z(2), x[0])
    qml.ApproxTimeEvolution(qml.Hamiltonian([1.0, 0.5], [qml.X(2), qml.Y(0) @ qml.Z(2)]), x[1], 2)
    qml.pow(qml.RX(0.7, 1), x[2])


def layers(x):
    qml.StronglyEntanglingLayers(x.reshape(1, 3, 3), range(3))


def uccsd(x):
    qml.UCCSD(x, range(4), *qml.qchem.excitations_to_wires(SINGLES, DOUBLES), init_state=HF)


def singles_and_doubles(x):
    qml.AllSinglesDoubles(x, range(4), HF, SINGLES, DOUBLES)


def exact_step(ansatz, observable, x, kind="rough"):
    def circuit(x):
        ansatz(x)
        return qml.expval(observable)

    device = qml.device("default.qubit")
    qnode = qml.QNode(circuit, device)
    local = Ansatz(lambda point: qnode.construct((point,), {}), x)
    rules = list(local.rules.values())
    pair = Pair((0, 1), (getattr(rules[0], kind), getattr(rules[1], kind)), 10**8)
    stencil = Stencil(rules, Allotment(100, np.full(len(x), 100), [pair]), 10**9)
    values = np.array(
        qml.execute([local.displaced(d, None) for d in stencil.displacements], device)
    )
    return qnode, stencil.observe(
        x, Energies(values, 1 / stencil.shots, np.zeros((0, len(values))))
    )


@pytest.mark.parametrize(
    ("ansatz", "count"),
    [
        (shared, 2),
        (nonlinear, 2),
        (evolutions, 3),
        (layers, 9),
        (uccsd, 3),
        (singles_and_doubles, 3),
    ],
)
def test_a_step_gives_the_exact_gradient(ansatz, count):
    x = np.random.default_rng(0).normal(size=count)
    qnode, seen = exact_step(ansatz, h2() if ansatz in (uccsd, singles_and_doubles) else H3, x)
    differences = [(qnode(x + step) - qnode(x - step)) / 2e-5 for step in 1e-5 * np.eye(count)]
    assert seen.value == pytest.approx(qnode(x))
    assert seen.gradient == pytest.approx(differences, abs=3e-3)


def test_a_step_gives_the_exact_hessian_of_rotations():
    def ansatz(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.RY(2 * x[1], 1)

    qnode, seen = exact_step(ansatz, H3, np.array([0.3, -0.8]))
    assert seen.hessian == pytest.approx(qml.jacobian(qml.grad(qnode))(pnp.array([0.3, -0.8])))


@pytest.mark.parametrize(("ansatz", "count"), [(shared, 2), (singles_and_doubles, 3)])
def test_a_coupling_is_exact_or_knows_how_rough_it_is(ansatz, count):
    x, observable = np.linspace(0.2, 0.5, count), H3 if ansatz is shared else h2()
    qnode, fine = exact_step(ansatz, observable, x, "slope")
    _, rough = exact_step(ansatz, observable, x)
    one, other = 1e-3 * np.eye(count)[:2]
    truth = sum(a * b * qnode(x + a * one + b * other) for a in (1, -1) for b in (1, -1)) / 4e-6
    assert fine.hessian[0, 1] == pytest.approx(truth, rel=5e-3)
    assert 0.02 * abs(truth) < abs(rough.hessian[0, 1] - truth)
    assert abs(rough.hessian[0, 1] - truth) < 3 / np.sqrt(rough.hessian_precision[0, 1])
