"""Single-qubit effects in Pauli coordinates, and their b-matrices.

An effect Π = Σ_a e_a σ_a is stored as the real vector e, with σ = (I, X, Y, Z). A state is
stored as r_a = Tr(ρ σ_a), so an outcome's probability is e · r. Leading axes are batch axes.
"""

import autograd.numpy as anp
import numpy as np

from ..paulis.matrices import PAULIS

MIXED_STATE = np.array([1.0, 0.0, 0.0, 0.0])

# Below this, weights exceed a thousand on one qubit and no affordable run converges.
_LEAST_COMPLETENESS = 1e-6


def to_matrices(effects: np.ndarray) -> np.ndarray:
    """Π = Σ_a e_a σ_a: (..., 4) -> (..., 2, 2)."""
    return np.tensordot(effects, PAULIS, axes=1)


def frame_operator(effects: np.ndarray, state: np.ndarray = MIXED_STATE) -> np.ndarray:
    """F = Σ_m e_m e_mᵀ / p_m: effects (..., M, 4), state (..., 4) -> (..., 4, 4)."""
    return anp.einsum("...ma,...mb->...ab", _over_probability(effects, state), effects)


def b_matrix(effects: np.ndarray, state: np.ndarray = MIXED_STATE) -> np.ndarray:
    """The b of σ_a = Σ_m b[m, a] Π_m with least variance in `state`: (..., M, 4).

    The default state gives the canonical duals. Differentiable with autograd.
    """
    inverse = anp.linalg.inv(frame_operator(effects, state))
    return anp.einsum("...ma,...ab->...mb", _over_probability(effects, state), inverse)


def completeness(effects: np.ndarray) -> np.ndarray:
    """The frame operator's least eigenvalue: 1/3 at best, 0 if the effects miss a direction."""
    return np.linalg.eigvalsh(frame_operator(effects))[..., 0]


def is_informationally_complete(effects: np.ndarray) -> bool:
    """Whether every set of effects (..., M, 4) spans all single-qubit operators."""
    return bool(np.all(completeness(effects) > _LEAST_COMPLETENESS))


def _over_probability(effects: np.ndarray, state: np.ndarray) -> np.ndarray:
    probabilities = anp.sum(effects * state[..., None, :], axis=-1, keepdims=True)
    # Zero effects pad wires that have fewer outcomes than others.
    return effects / anp.where(probabilities > 0, probabilities, 1.0)
