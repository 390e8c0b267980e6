"""Other optimisers on default.qubit, computed from exact means and variances.

Running them takes hours, as each of their circuits has a tape for every group of terms. Here a
circuit returns its exact energy plus Gaussian noise of the variance that default.qubit would have.
Each optimiser is a generator of (parameters, shots so far), one pair for each step.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp
from scipy import sparse

from benchmarks.ansatze import Variational

Steps = Iterator[tuple[np.ndarray, float]]


class Grouped:
    """PennyLane's grouped `expval` of a problem whose parameters each turn one gate, in order."""

    def __init__(self, problem: Variational) -> None:
        self._problem, wires = problem, problem.wires
        tape = qml.tape.make_qscript(problem.ansatz)(pnp.array(problem.start(0)))
        self._turning = [op for op in tape.operations if any(map(qml.math.requires_grad, op.data))]
        state, gates = np.eye(2 ** len(wires), 1)[:, 0], []
        for op in tape.operations:
            if isinstance(op, qml.BasisState):
                state = op.state_vector(wires).ravel()
            elif op in self._turning:
                gates.append((True, op.generator().sparse_matrix(wires)))
            else:
                gates.append((False, sparse.csr_matrix(qml.matrix(op, wires))))

        # Only the basis states that the gates can reach are simulated.
        reached, links = state != 0, sum(abs(matrix) for _, matrix in gates)
        while ((wider := reached | (links @ reached > 0)) != reached).any():
            reached = wider
        self._state, self._gates = state[reached], []
        for turns, matrix in gates:
            block = matrix[reached][:, reached].toarray()
            self._gates.append(np.linalg.eigh(block) if turns else (None, block))

        sentence = problem.hamiltonian.pauli_rep
        words = [word for word in sentence if word]
        parts = [
            qml.pauli.PauliSentence({words[i]: sentence[words[i]] for i in group})
            for group in qml.pauli.compute_partition_indices([w.operation() for w in words])
        ]
        columns = [part.to_mat(wires, format="csr")[:, reached] for part in parts]
        self.groups, self._constant = len(parts), sentence[qml.pauli.PauliWord({})].real
        self._means = sparse.vstack([own[reached] for own in columns]).tocsr()
        self._squares = sum(own.conj().T @ own for own in columns).toarray()

    @cached_property
    def norm(self) -> float:
        """The sum of the terms' sizes."""
        return float(np.abs(self._problem.hamiltonian.terms()[0]).sum())

    @cached_property
    def rule(self) -> np.ndarray:
        """The coefficients and shifts of PennyLane's rule, which all the gates have in common."""
        return qml.gradients.generate_shift_rule(self._turning[0].parameter_frequencies[0]).T

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each row of angles, the energy and its variance with one shot for each group."""
        states, angles = np.tile(self._state[:, None], len(points)), iter(points.T)
        for values, matrix in self._gates:
            if values is not None:
                states = np.exp(1j * np.outer(values, next(angles))) * (matrix.conj().T @ states)
            states = matrix @ states
        images = (self._means @ states).reshape(self.groups, *states.shape)
        means = np.einsum("sp,gsp->gp", states.conj(), images).real
        squares = np.einsum("sp,sp->p", states.conj(), self._squares @ states).real
        return self._constant + means.sum(axis=0), np.maximum(squares - np.sum(means**2, axis=0), 0)

    def slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and its variance with one shot for each group of each circuit."""
        coefficients, shifts = self.rule
        points = x + shifts[:, None, None] * np.eye(len(x))
        values, variances = np.reshape(self.moments(points.reshape(-1, len(x))), (2, -1, len(x)))
        return coefficients @ values, coefficients**2 @ variances


def gradient_descent(
    model: Grouped, x: np.ndarray, rng: np.random.Generator, shots: int, stepsize: float
) -> Steps:
    """`qml.GradientDescentOptimizer`, which also evaluates the unshifted circuit."""
    spent = 0
    while True:
        gradient, variance = model.slopes(x)
        x = x - stepsize * rng.normal(gradient, np.sqrt(variance / shots))
        spent += (model.rule.shape[1] * len(x) + 1) * model.groups * shots
        yield x, spent


def shot_adaptive(
    model: Grouped, x: np.ndarray, rng: np.random.Generator, shots: int, stepsize: float
) -> Steps:
    """`qml.ShotAdaptiveOptimizer` with `min_shots=shots`, and a step size in units of its limit.

    It is charged only the shots that it keeps, though PennyLane runs the most for all parameters.
    """

    class Computed(qml.ShotAdaptiveOptimizer):
        def compute_grad(self, objective_fn, args, kwargs):
            (gradient, variance), counts = model.slopes(np.asarray(args[0])), self.s[0]
            spread = variance * rng.chisquare(counts - 1) / (counts - 1)
            return [rng.normal(gradient, np.sqrt(variance / counts))], [spread]

    optimiser = Computed(shots, stepsize=stepsize * 2 / model.norm)
    optimiser.lipschitz = model.norm
    while True:
        x = optimiser.step(None, pnp.array(x))
        yield np.asarray(x), optimiser.total_shots_used / 2 * model.rule.shape[1] * model.groups


def excitation_solve(model: Grouped, x: np.ndarray, rng: np.random.Generator, shots: int) -> Steps:
    """Sweeps of the package `excitationsolve`."""
    from excitationsolve import ExcitationSolveScipy

    def energy(point: np.ndarray) -> float:
        [value], [variance] = model.moments(point[None])
        return rng.normal(value, np.sqrt(variance / shots))

    spent = 0
    while True:
        found = ExcitationSolveScipy(maxiter=1, param_scaling=1).minimize(energy, x)
        x, spent = found.x, spent + found.nfev * model.groups * shots
        yield x, spent
