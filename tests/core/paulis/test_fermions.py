from functools import reduce

import numpy as np
import pennylane as qml
import pytest

from pennylane_povm.core.paulis.fermions import annihilators, number_operator
from pennylane_povm.core.paulis.matrices import PAULIS
from tests.helpers import dense

MAPPINGS = {
    "jordan_wigner": lambda word, _: qml.jordan_wigner(word),
    "parity": qml.parity_transform,
    "bravyi_kitaev": qml.bravyi_kitaev,
}


@pytest.mark.parametrize("mapping", MAPPINGS)
@pytest.mark.parametrize("modes", [1, 3, 4, 6])
def test_the_operators_are_those_of_pennylane(mapping, modes):
    words = map(qml.fermi.FermiA, range(modes))
    theirs = [qml.matrix(MAPPINGS[mapping](word, modes), range(modes)) for word in words]
    for strings, coefficients, matrix in zip(*annihilators(mapping, modes), theirs, strict=True):
        ours = np.tensordot(coefficients, [reduce(np.kron, PAULIS[s]) for s in strings], axes=1)
        np.testing.assert_allclose(ours, matrix, atol=1e-12)
    number = dense(number_operator(mapping, modes, range(0, modes, 2)))
    np.testing.assert_allclose(number, sum(a.conj().T @ a for a in theirs[::2]), atol=1e-12)
