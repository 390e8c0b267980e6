"""Improving every parameter of a product POVM by following the predicted variance downhill."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace

import autograd
import autograd.numpy as anp
import numpy as np
from scipy.optimize import minimize

from ..estimation.rounds import Round, Training
from ..estimation.shots import FOLDS, UNDIVIDED
from ..estimation.states import fit_bloch
from ..paulis.sums import PauliSums
from ..povms.effects import MIXED_STATE, completeness
from ..povms.family import Family
from ..povms.povm import POVM, LocalPOVM
from ..povms.stage import StageNoise
from .design import Design, RoundContext
from .planner import Planner
from .second_moment import moment_tensors, predicted_variance

_MOST_SHOTS = 20_000  # of each fold; the prediction is steady by then
_ITERATIONS = 12  # of L-BFGS, which reaches the edge of the trust region sooner
_LEAST_COMPLETENESS = 0.01  # a thirtieth of the best; below it, weights reach the hundreds
_HEDGE_SHOTS = 4.0  # of a mixed state, which are added to the data for outcomes not yet seen
_MOST_KURTOSIS = 50  # one outlier must not undo all adaptation
_STEP_FRACTIONS = (1.0, 0.5, 0.25)  # a backtracking line search on the held-out fold
# A shot's efficiency grows with the shots before it, in first rounds, as in the paper's curves.
_FIRST_EFFICIENCY, _HALF_EFFICIENCY_ROUNDS = 0.075, 4.0


class GradientPlanner(Planner):
    """The paper's optimiser: moves all parameters of a product POVM, a bounded step per round."""

    growth, moves_bases = 1.6, True

    def propose(self, context: RoundContext) -> Design:
        before = sum(measured.shots for measured in context.history)
        first = context.history[0].shots if context.history else context.shots
        typical = before + context.shots + context.later_shots / 2
        efficiency = _efficiency(before / first) / _efficiency(typical / first)
        last = context.history[-1] if context.history else None
        if last is None or last.random is None or len(last.random.counts) > 1:
            return Design(self.start, efficiency=efficiency)
        training = Training.of(context.history[-3:] if self._learns else ())
        bloch = fit_bloch(training, len(last.sites))
        return Design(
            improve_product(last, self._sums, bloch, self._options.step), efficiency=efficiency
        )

    def sketch(self, context: RoundContext, earlier_shots: int) -> Design:
        nudge = np.log1p(earlier_shots) / 100  # any other POVM needs its own tomography
        moved = [replace(local, parameters=local.parameters + nudge) for local in self.start.locals]
        return Design(POVM.product(moved))


def _efficiency(rounds: float) -> float:
    return (rounds + _FIRST_EFFICIENCY * _HALF_EFFICIENCY_ROUNDS) / (
        rounds + _HALF_EFFICIENCY_ROUNDS
    )


def improve_product(measured: Round, sums: PauliSums, bloch: np.ndarray, step: float) -> POVM:
    """The next POVM, with no angle changed by more than `step`.

    One fold proposes a move for each wire. The other fold decides how much of it to make, if any.
    """
    assert measured.random is not None
    tensors = []
    for fold in range(FOLDS):
        codes = measured.random.sample((FOLDS - 1 - fold, UNDIVIDED), _MOST_SHOTS).rows
        raw, effective_shots = moment_tensors(sums, measured.frame.scaled[0], bloch, codes)
        tensors.append(_hedged(raw, max(effective_shots, len(codes) / _MOST_KURTOSIS)))

    locals = list(measured.random.povm.locals)
    kinds: dict[str, list[int]] = {}
    for wire in np.flatnonzero(sums.letters.any(axis=0)).tolist():
        kinds.setdefault(repr(locals[wire].family), []).append(wire)
    for wires in kinds.values():
        family = locals[wires[0]].family
        start = np.array([locals[wire].parameters for wire in wires])
        training, held_out = (tensor[wires] for tensor in tensors)
        moved = _move(
            family, _noise(measured, wires), start, bloch[wires], training, held_out, step
        )
        for wire, parameters in zip(wires, moved, strict=True):
            locals[wire] = LocalPOVM(locals[wire].family, parameters)
    return POVM.product(locals)


def _hedged(tensors: np.ndarray, shots: float) -> np.ndarray:
    """Add a few shots of a mixed state with all Paulis wanted: rare outcomes then stay tame."""
    hedge = _HEDGE_SHOTS / shots
    scale = np.einsum("waa->w", tensors[:, 0]) / 4
    isotropic = MIXED_STATE[:, None, None] * np.eye(4)
    return tensors + hedge * (scale + 1e-100)[:, None, None, None] * isotropic


def _noise(measured: Round, wires: Sequence[int]) -> StageNoise | None:
    """The detector's models of these wires as one batch, or None if any is missing."""
    detector = measured.detector
    models = [detector and detector.noise(measured.sites[wire]) for wire in wires]
    if not all(models):
        return None
    return StageNoise(
        *(np.array([getattr(model, part.name) for model in models]) for part in fields(StageNoise))
    )


def _move(
    family: Family,
    noise: StageNoise | None,
    start: np.ndarray,
    bloch: np.ndarray,
    training: np.ndarray,
    held_out: np.ndarray,
    step: float,
) -> np.ndarray:
    def variance(parameters: np.ndarray, tensors: np.ndarray) -> np.ndarray:
        return predicted_variance(family.effects(parameters, noise), bloch, tensors)

    scale = variance(start, training)
    proposal = _descend(lambda x: anp.sum(variance(x, training) / scale), start, step)
    best, lowest = start.copy(), variance(start, held_out)
    for fraction in _STEP_FRACTIONS:
        candidate = start + fraction * (proposal - start)
        complete = completeness(family.effects(candidate, noise)) > _LEAST_COMPLETENESS
        candidate[~complete] = start[~complete]
        predicted = variance(candidate, held_out)
        better = (predicted > 0) & (predicted < lowest)
        best[better], lowest[better] = candidate[better], predicted[better]
    return best


def _descend(
    cost: Callable[[np.ndarray], np.ndarray], start: np.ndarray, step: float
) -> np.ndarray:
    flat = start.ravel()
    try:
        return minimize(
            autograd.value_and_grad(lambda x: cost(anp.reshape(x, start.shape))),
            flat,
            jac=True,
            method="L-BFGS-B",
            bounds=np.stack([flat - step, flat + step], axis=1),
            options={"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-4},
        ).x.reshape(start.shape)
    except np.linalg.LinAlgError:  # the search hit an incomplete POVM
        return start
