"""Improving every parameter of a product POVM by following the predicted variance downhill."""

from collections.abc import Callable, Sequence
from dataclasses import fields

import autograd
import autograd.numpy as anp
import numpy as np
from scipy.optimize import minimize

from ..estimation.paulis import PauliSums
from ..estimation.rounds import FOLDS, Round
from ..povms.effects import MIXED_STATE, completeness
from ..povms.family import Family
from ..povms.povm import POVM, LocalPOVM
from ..povms.stage import StageNoise
from .second_moment import moment_tensors, predicted_variance

_MOST_SHOTS = 20_000  # of each fold
_ITERATIONS = 12
_LEAST_COMPLETENESS = 0.01
_HEDGE_SHOTS = 4.0
_MOST_KURTOSIS = 50  # one outlier must not undo all adaptation
_LEAST_HEDGE = 1e-3
_STEP_FRACTIONS = (1.0, 0.5, 0.25)


def improve_product(measured: Round, sums: PauliSums, bloch: np.ndarray, step: float) -> POVM:
    """The next POVM, with no angle changed by more than `step`.

    One fold proposes a move for each wire. The other fold decides how much of it to make, if any.
    """
    if len(sums.coefficients) == 0:
        return measured.povm
    tensors = []
    for fold in range(FOLDS):
        codes = measured.sample(without=fold, most=_MOST_SHOTS)
        raw, effective_shots = moment_tensors(sums, measured.frame.scaled[0], bloch, codes)
        tensors.append(_hedged(raw, max(effective_shots, len(codes) / _MOST_KURTOSIS)))

    locals = list(measured.povm.locals)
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
    hedge = max(_LEAST_HEDGE, _HEDGE_SHOTS / shots)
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
