"""Designing a mixture of product POVMs for observables and a state model.

Correlated settings are what lets a POVM beat grouped measurement. The design starts from the
observables' commuting groups and lowers the model's variance by multiplicative updates. It sees
the data only through each wire's Bloch vector, so it has next to nothing to overfit.
"""

import numpy as np

from ..compute import kernel
from ..estimation.duals import SingleDuals
from ..estimation.paulis import PauliSums
from ..estimation.rounds import Frame, build_frame
from ..estimation.splitting import RESTLESS_CHANCE, group_terms, resting_axes, restless, split_terms
from ..povms.povm import POVM

_FLOOR = 0.004  # on each basis of each wire, so that every component is complete
_LEAST_SHARE = 0.002
_SEED_LEAN = 0.55
_FEWEST_ITERATIONS = 8
_WORK = 2e9  # terms × wires × components × iterations
_CONVERGED = 1e-3


def commuting_groups(sums: PauliSums, most: int) -> np.ndarray:
    """The letters (groups, wires) of the heaviest qubit-wise commuting groups."""
    return _insert_sorted(sums.letters[np.argsort(-np.abs(sums.coefficients), kind="stable")], most)


def seed_mixture(start: POVM, sums: PauliSums, components: int) -> POVM:
    """Component 0 is `start`; the others lean towards the heaviest commuting groups."""
    groups = commuting_groups(sums, components - 1)
    frame = build_frame(start)
    nearest = np.take_along_axis(frame.setting_of, np.abs(frame.effects).argmax(axis=1), axis=1)
    probabilities = np.tile(start.probabilities, (len(groups) + 1, 1, 1))
    component, wire = np.nonzero(groups)
    probabilities[component + 1, wire] *= 1 - _SEED_LEAN
    probabilities[component + 1, wire, nearest[wire, groups[component, wire]]] += _SEED_LEAN
    return POVM(start.locals, probabilities, np.full(len(probabilities), 1 / len(probabilities)))


def improve_mixture(
    povm: POVM, frame: Frame, sums: PauliSums, bloch: np.ndarray, reserve: float, iterations: int
) -> POVM:
    """New probabilities and shares for the effects in `frame`, and the state `bloch` (wires, 4)."""
    if len(povm.shares) == 1:
        return povm
    groups = group_terms(sums, resting_axes(bloch))
    letters, coefficients = groups.sums.letters, groups.sums.coefficients
    coefficients = coefficients / np.abs(coefficients).max()
    probabilities, shares = povm.probabilities.copy(), povm.shares
    in_setting = frame.setting_of[..., None] == np.arange(probabilities.shape[2])
    iterations = np.clip(int(_WORK / letters.size / len(shares)), _FEWEST_ITERATIONS, iterations)
    previous = np.inf
    for _ in range(iterations):
        scales = np.take_along_axis(probabilities, frame.setting_of[None], axis=2)
        effects = scales[..., None] * frame.effects
        models = [SingleDuals(effects, state) for state in (bloch, restless(bloch))]
        usual, rare = (model.term_moments(letters) for model in models)
        split, variances = split_terms(coefficients, groups.starts, usual, rare, shares)
        cost = np.sum(variances / shares)
        if abs(previous - cost) < _CONVERGED * cost:
            break
        previous = cost

        # At the optimum, each basis of a wire lowers the variance at the same rate.
        rates = np.zeros_like(probabilities)
        for chance, model, moments in zip((1, RESTLESS_CHANCE), models, (usual, rare), strict=True):
            environment = _environment(split, groups.starts, letters, moments.moments)
            centred = model.b_matrices - model.bloch[:, None, :]
            spread = np.sum((centred @ environment.T.reshape(model.moments.shape)) * centred, -1)
            outcomes = (frame.effects @ model.bloch[..., None]) * in_setting
            rates += chance * np.einsum("cwm,wmk->cwk", spread, outcomes)
        gains = np.sqrt(np.maximum(rates, 1e-100))
        floors = _FLOOR * (povm.probabilities[0] > 0)
        probabilities[1:] = _normalise(probabilities * gains, floors)[1:]
        shares = _normalise(np.sqrt(np.maximum(variances, 1e-100)), _LEAST_SHARE / 2)
        if shares[0] < reserve:
            shares = np.append(reserve, shares[1:] * (1 - reserve) / shares[1:].sum())
    return POVM(povm.locals, probabilities, shares)


def prune_mixture(povm: POVM) -> POVM:
    """The mixture without its negligible components."""
    keep = povm.shares > _LEAST_SHARE
    keep[0] = True
    return POVM(povm.locals, povm.probabilities[keep], povm.shares[keep] / povm.shares[keep].sum())


def _normalise(weights: np.ndarray, floors: np.ndarray | float) -> np.ndarray:
    floored = np.maximum(weights / weights.sum(axis=-1, keepdims=True), floors)
    return floored / floored.sum(axis=-1, keepdims=True)


@kernel
def _insert_sorted(letters: np.ndarray, most: int) -> np.ndarray:
    groups = np.zeros((most, letters.shape[1]), np.uint8)
    used = 0
    for term in letters:
        for group in range(most):
            fits = True
            for wire in range(len(term)):
                if term[wire] and groups[group, wire] and term[wire] != groups[group, wire]:
                    fits = False
            if fits:
                for wire in range(len(term)):
                    groups[group, wire] |= term[wire]
                used = max(used, group + 1)
                break
    return groups[:used]


@kernel
def _environment(
    split: np.ndarray, starts: np.ndarray, letters: np.ndarray, moments: np.ndarray
) -> np.ndarray:
    """The derivative of each component's second moment in `moments`: (16 × wires, components)."""
    wires, count = letters.shape[1], split.shape[1]
    environment = np.zeros_like(moments)
    entries = np.empty(wires, np.int64)
    before, after = np.ones((wires + 1, count)), np.empty(count)
    for group in range(len(starts) - 1):
        for i in range(starts[group], starts[group + 1]):
            for j in range(starts[group], i + 1):
                used = 0
                for wire in range(wires):
                    if letters[i, wire] or letters[j, wire]:
                        entry = entries[used] = 16 * wire + 4 * letters[i, wire] + letters[j, wire]
                        for c in range(count):
                            before[used + 1, c] = before[used, c] * moments[entry, c]
                        used += 1
                for c in range(count):
                    after[c] = split[i, c] * split[j, c] * (1.0 if i == j else 2.0)
                for position in range(used - 1, -1, -1):
                    entry = entries[position]
                    for c in range(count):
                        environment[entry, c] += before[position, c] * after[c]
                        after[c] *= moments[entry, c]
    return environment
