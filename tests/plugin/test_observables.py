import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pennylane_povm.plugin import observables
from pennylane_povm.plugin.observables import remembered_sums, to_pauli_sums
from tests.helpers import agrees, ansatz3, dense, exact, measure


@given(st.integers(0, 2**32), st.permutations(range(3)), st.sampled_from([1e-12, 1.0, 1e9]))
def test_matrices_convert_exactly_at_any_scale(seed, wires, scale):
    matrix = np.random.default_rng(seed).normal(size=(8, 8, 2)) @ [1, 1j]
    observable = qml.Hermitian(scale * (matrix + matrix.conj().T), wires)
    found = dense(to_pauli_sums([observable], range(3)))
    np.testing.assert_allclose(found, qml.matrix(observable, range(3)), atol=1e-12 * scale)


@pytest.mark.parametrize(
    ("coefficient", "hermitian"),
    [
        (0.5 + 1e-8j, True),
        (0.5 + 1e-6j, False),
        (np.complex64(0.5 + 1e-6j), True),
        (np.complex64(0.5 + 1e-3j), False),
    ],
)
def test_hermiticity_is_judged_at_the_precision_given(coefficient, hermitian):
    for observable in (
        coefficient * qml.Z(0) + qml.X(0),
        qml.Hamiltonian([coefficient, 1.0], [qml.Z(0), qml.X(0)]),
        qml.Hermitian(np.array([[coefficient, 1], [1, -coefficient]], type(coefficient)), 0),
    ):
        if hermitian:
            np.testing.assert_allclose(
                dense(to_pauli_sums([observable], [0])), [[0.5, 1], [1, -0.5]]
            )
        else:
            with pytest.raises(ValueError, match="not Hermitian"):
                to_pauli_sums([observable], [0])


@pytest.mark.optional
@pytest.mark.parametrize("library", ["jax.numpy", "torch"])
def test_single_precision_survives_the_conversion_to_numpy(library):
    coefficients = pytest.importorskip(library).asarray(np.complex64([1 + 1e-6j, 0.5]))
    observable = qml.Hamiltonian(coefficients, [qml.Z(0), qml.X(1)])
    assert agrees(measure(ansatz3, observable), exact(ansatz3, qml.Z(0) + 0.5 * qml.X(1)))


def test_equal_observables_are_converted_once_and_changed_ones_again(monkeypatch):
    calls, matrix = [], np.diag([1.0, 2.0])
    monkeypatch.setattr(
        observables, "to_pauli_sums", lambda *a: calls.append(a) or to_pauli_sums(*a)
    )

    def convert(scale=1.0, wires=(0, 1)):
        observable = scale * qml.Hermitian(matrix, 0) @ qml.X(1) + qml.Projector([1], 1)
        found = dense(remembered_sums([observable], wires))
        np.testing.assert_allclose(found, qml.matrix(observable, wires))

    convert()
    convert()
    assert len(calls) == 1
    convert(scale=2.0)
    convert(wires=(1, 0))
    matrix[0, 0] += 1e-5
    convert()
    assert len(calls) == 4
