"""What the gates tell without a shot: directions that change nothing, and a first Hessian.

Neither evaluates the energy or a slope of the ansatz, and both take time polynomial in the wires.
"""

import numpy as np
from scipy.linalg import orth
from scipy.sparse import csr_array

from ..paulis.algebra import coefficient_matrix, commutators
from ..paulis.propagation import carried
from ..paulis.sums import PauliSums, unique_rows
from .commutators import MOST_PRODUCTS
from .generators import Gates, Generators, MovingGate, as_fixed, undone, without_vanishing

_MOST_TERMS = 50_000
# At special angles, such as 0, more directions do nothing at first, but not once the search has
# moved. So they are sought this far away, where only those are left that never do anything.
_ASIDE = 0.05
_ZERO = 1e-8  # of an eigenvalue, on a diagonal of ones


def redundant_directions(gates: Gates, energy: PauliSums, scales: np.ndarray) -> np.ndarray:
    """Rows of moves of the parameters that provably leave the state or its energy as they are."""
    shift = _ASIDE * np.sin(1 + np.arange(len(scales)) ** 2) / scales
    gates = _moved(gates, shift)
    forward = Generators.of(gates, min(_MOST_TERMS, MOST_PRODUCTS // max(len(energy.owners), 1)))
    exact = forward.of_parameters.select(forward.lost[forward.of_parameters.owners] == 0)
    _, slopes = coefficient_matrix(without_vanishing(commutators(exact, energy), gates))
    found = [_null_space((slopes @ slopes.T).toarray(), forward.lost == 0)]
    # Where the metric has full rank at one point, it has so nearly everywhere.
    for own in (_at_zero(gates), gates):
        backward = Generators.of(undone(own), _MOST_TERMS)
        tangents = _on_zeros(backward.of_parameters)[:, 1:]  # the first entry is a mere phase
        still = _null_space((tangents.conj() @ tangents.T).toarray().real, backward.lost == 0)
        if not still.size:
            break
    return orth(np.hstack([*found, still]) * scales[:, None], 1e-3).T / scales


def hessian_at_zero(gates: Gates, energy: PauliSums) -> tuple[np.ndarray, np.ndarray] | None:
    """The move that takes all moving angles to 0, and the Hessian of that start state's energy.

    None if there is no such move, or if the fixed gates are too intricate.
    """
    moving = [gate for gate in gates if isinstance(gate, MovingGate)]
    rates, angles = np.array([g.rates for g in moving]), np.array([g.angle for g in moving])
    move = np.linalg.lstsq(rates, -angles)[0]
    inverse = undone(_at_zero(gates))
    fixed = as_fixed([gate for gate in inverse if not isinstance(gate, MovingGate)])
    own, generators = carried(energy, fixed, _MOST_TERMS), Generators.of(inverse, _MOST_TERMS)
    is_whole = np.allclose(own.squared_norms, energy.squared_norms) and not generators.lost.any()
    if not is_whole or not np.allclose(rates @ move, -angles, atol=_ASIDE):
        return None
    count, slopes = len(generators.sums), commutators(generators.sums, own)
    vectors = _on_zeros(PauliSums.stacked([generators.sums, slopes]))
    nested = -2 * (vectors[:count].conj() @ vectors[count:].T).toarray().imag  # ⟨i[G, S]⟩
    nested = np.tril(nested) + np.tril(nested, -1).T  # the earlier gate is the outer one
    return move, generators.rates.T @ nested @ generators.rates


def _moved(gates: Gates, move: np.ndarray) -> Gates:
    return [
        g._replace(angle=g.angle + g.rates @ move) if isinstance(g, MovingGate) else g
        for g in gates
    ]


def _at_zero(gates: Gates) -> Gates:
    return [gate._replace(angle=0.0) if isinstance(gate, MovingGate) else gate for gate in gates]


def _on_zeros(sums: PauliSums) -> csr_array:
    """O|0…0⟩ for each observable, over the basis states that occur. The first is |0…0⟩."""
    flips = np.pad((sums.letters == 1) | (sums.letters == 2), ((1, 0), (0, 0))).astype(np.uint8)
    first, index = unique_rows(np.zeros(len(flips), int), flips)
    amplitudes = sums.coefficients * 1j ** np.count_nonzero(sums.letters == 2, axis=1)
    return csr_array((amplitudes, (sums.owners, index[1:])), (len(sums), len(first)))


def _null_space(gram: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Its columns, among the parameters whose entries are `known`."""
    sizes = np.sqrt(np.diag(gram))
    sizes = np.where(sizes > np.sqrt(_ZERO) * sizes.max(), sizes, sizes.max() or 1)
    values, vectors = np.linalg.eigh((gram / np.outer(sizes, sizes))[np.ix_(known, known)])
    found = np.eye(len(gram))[:, known] @ vectors[:, values < _ZERO] / sizes[:, None]
    return found / np.linalg.norm(found, axis=0)
