"""The variance of POVMs that were never run, predicted from the data in hand.

This is appendix C.2 of Glos et al. A weight is linear in one wire's b-matrix: ω = Σ_a A_a b_ma.
A new POVM's effects are Π'_r = Σ_m d_rm Π_m with d = e' bᵀ, so its second moment is
Σ_r Σ_k e'_rk b'_rᵀ T_k b'_r, where T_k is the mean of b_mk A Aᵀ over the measured shots.
"""

import autograd.numpy as anp
import numpy as np

from ..estimation.blockwise import program_for
from ..estimation.states import StateModel
from ..paulis.sums import PauliSums
from ..povms.effects import b_matrix

_CHUNK_WEIGHTS = 2**21  # 16 MB at a time


def moment_tensors(
    sums: PauliSums, effects: np.ndarray, bloch: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, float]:
    """T as (wires, k, a, b), and how many shots in effect carry it: few, if tails are heavy.

    T is summed over the observables, and taken about their means.
    The shots `codes` come from the product POVM with `effects` (wires, M, 4).
    """
    wires, width = effects.shape[:2]
    b_matrices = b_matrix(effects, bloch)
    blocks = StateModel.product(bloch).blocks

    def weigh(terms: PauliSums, shots: np.ndarray) -> np.ndarray:
        program = program_for(terms, blocks)
        return program.weights(terms.coefficients, b_matrices.ravel(), shots, width)

    # One "observable" for each (observable, wire, letter): its terms with that letter removed.
    term, wire = np.nonzero(sums.letters)
    letters = sums.letters[term]
    owners = (sums.owners[term] * wires + wire) * 4 + letters[np.arange(len(term)), wire]
    letters[np.arange(len(term)), wire] = 0
    parts = PauliSums(letters, sums.coefficients[term], owners, np.zeros(len(sums) * wires * 4))

    step = max(1, _CHUNK_WEIGHTS // len(parts))
    chunks = [codes[start : start + step] for start in range(0, len(codes), step)]
    means = np.sum([weigh(sums, chunk).sum(axis=1) for chunk in chunks], axis=0) / len(codes)
    tensors, squares = np.zeros((wires, 4, 4, 4)), []
    for chunk in chunks:
        factors = weigh(parts, chunk).reshape(len(sums), wires, 4, len(chunk))
        duals = b_matrices[np.arange(wires)[:, None], chunk.T].swapaxes(1, 2)  # (wires, 4, shots)
        centred = weigh(sums, chunk) - means[:, None]
        squares.append(np.sum(centred**2, axis=0))
        factors[:, :, 0] = centred[:, None] - np.sum(factors * duals, axis=2)
        for k in range(4):
            tensors[:, k] += np.sum((factors * duals[:, k, None]) @ factors.swapaxes(2, 3), axis=0)
    shares = np.concatenate(squares) + 1e-100
    return tensors / len(codes), 1 / np.sum((shares / shares.sum()) ** 2)


def predicted_variance(effects: np.ndarray, bloch: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """The variance per shot (wires,) if one wire alone had these effects. Differentiable."""
    duals = b_matrix(effects, bloch)
    per_outcome = anp.einsum("wrk,wkab->wrab", effects, tensors)
    return anp.sum(per_outcome * duals[..., :, None] * duals[..., None, :], axis=(1, 2, 3))
