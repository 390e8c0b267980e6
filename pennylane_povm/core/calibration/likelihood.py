"""Maximum-likelihood tomography of a completely positive, trace-preserving map.

A detector is such a map to a classical register, and a state is one from a trivial input, so one
fit serves all three. The map is a transfer matrix T, and probabilities are p = e · T r.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

# Every qubit is tested after every top-up, and one false alarm doubles the cost of a molecule.
COHERENCE_SIGNIFICANCE = 1e-4
_SCORING_STEPS = 8  # of Fisher's method, which has converged after half as many
_ITERATIONS = 1_500  # bounds the time of a CNOT's fit, which nears its optimum slowly
_CONVERGED = 1e-3  # gain in log-likelihood per iteration; a standard error is worth 0.5


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted array. The truth is `value + Σ_j z_j errors[j]` for standard normal z_j."""

    value: np.ndarray
    errors: np.ndarray
    deviance: float  # twice the log-likelihood that the fit leaves unexplained
    freedom: int


def fit_map(
    inputs: np.ndarray,
    effects: np.ndarray,
    counts: np.ndarray,
    input_basis: np.ndarray,
    output_basis: np.ndarray,
) -> Fit:
    """Fit T (outputs, inputs) to counts (K, B) of inputs r (K, inputs) and effects (K, B, outputs).

    The bases hold the Pauli matrices that r and e refer to, with the identity first.
    """
    shape = len(output_basis), len(input_basis)
    design = (effects[..., None] * inputs[:, None, None, :]).reshape(counts.size, -1)
    # Trace preservation fixes the first row of T.
    fixed, offset, free = np.eye(shape[1])[0], design[:, 0], design[:, shape[1] :]
    trials = np.repeat(counts.sum(axis=1), counts.shape[1])
    observed = counts.ravel()

    def information(probabilities: np.ndarray, pseudo_count: float) -> np.ndarray:
        """Each outcome's Fisher weight; the pseudo-count stops unseen outcomes looking certain."""
        smoothed = (trials * np.maximum(probabilities, 0) + pseudo_count) / (
            trials + 2 * pseudo_count
        )
        return free.T * (trials / smoothed)

    frequencies = probabilities = observed / np.maximum(trials, 1)
    for _ in range(_SCORING_STEPS):
        weighted = information(probabilities, 1e-2)
        solution = np.linalg.solve(weighted @ free, weighted @ (frequencies - offset))
        probabilities = offset + free @ solution

    operators = np.einsum("bji,akl->abikjl", input_basis, output_basis)
    sizes = input_basis.shape[1], output_basis.shape[1]
    operators = operators.reshape(design.shape[1], -1)
    transfer = _constrain(np.concatenate([fixed, solution]), operators, sizes, design, observed)
    probabilities = design @ transfer

    values, vectors = np.linalg.eigh(information(probabilities, 1.0) @ free)
    errors = np.pad((vectors / np.sqrt(values)).T, ((0, 0), (shape[1], 0)))
    ratio = frequencies / np.maximum(probabilities, 1e-12)
    return Fit(
        transfer.reshape(shape),
        errors.reshape(-1, *shape),
        float(2 * xlogy(observed, ratio).sum()),
        counts.size - len(counts) - len(solution),
    )


def _constrain(
    transfer: np.ndarray,
    operators: np.ndarray,
    sizes: tuple[int, int],
    design: np.ndarray,
    observed: np.ndarray,
) -> np.ndarray:
    """The unconstrained optimum if it is physical, else Ježek, Fiurášek and Hradil's iteration."""
    size_in, size_out = sizes
    size = size_in * size_out
    choi = (transfer @ operators).reshape(size, size) / size_out
    lowest = np.linalg.eigvalsh(choi)[0]
    if lowest >= 0:
        return transfer
    mixing = min(1.0, 1e-6 - 2 * lowest * size_out)
    choi = (1 - mixing) * choi + mixing * np.eye(size) / size_out
    conjugates = operators.conj() / size_in
    likelihood = -np.inf
    for _ in range(_ITERATIONS):
        transfer = (conjugates @ choi.ravel()).real
        probabilities = np.maximum(design @ transfer, 1e-12)
        previous, likelihood = likelihood, observed @ np.log(probabilities)
        if abs(likelihood - previous) < _CONVERGED:
            break
        slope = (observed / probabilities) @ design / observed.sum()
        ratio = (slope @ operators).reshape(size, size)
        choi = ratio @ choi @ ratio
        marginal = np.trace(choi.reshape(size_in, size_out, size_in, size_out), axis1=1, axis2=3)
        values, vectors = np.linalg.eigh(marginal)
        root = np.kron((vectors / np.sqrt(values)) @ vectors.conj().T, np.eye(size_out))
        choi = root @ choi @ root
    return transfer
