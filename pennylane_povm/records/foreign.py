"""Checking data that was measured elsewhere, and making a round of it."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, xlogy

from ..checks import warn
from ..estimation.rounds import LEAST_PER_COMPONENT, Round
from ..povms.detector import Site
from ..povms.povm import POVM

_FALSE_ALARM = 1e-9


def as_digits(name: str, values: Any) -> np.ndarray:
    """A table (shots, wires) of small whole numbers, as uint8."""
    array = np.asarray(values)
    if array.ndim != 2 or array.size == 0 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be numbers of shape (shots, wires), got shape {array.shape}."
        )
    if not 0 <= array.min() <= array.max() <= 255 or np.any(array.astype(np.uint8) != array):
        raise ValueError(
            f"{name} must be whole numbers from 0, got values from {array.min()} to {array.max()}."
        )
    return array.astype(np.uint8, order="C")


def round_from_samples(
    bits: np.ndarray, recipes: np.ndarray, povm: POVM, repeats: int, sites: tuple[Site, ...]
) -> Round:
    """The round in which `povm` gave these outcomes, with `repeats` rows for each setting."""
    if bits.shape != recipes.shape:
        raise ValueError(f"bits and recipes differ in shape: {bits.shape} and {recipes.shape}.")
    count, wires = len(bits) // repeats, bits.shape[1]
    settings = recipes[::repeats]
    if len(bits) % repeats or np.any(recipes.reshape(count, repeats, wires) != settings[:, None]):
        raise ValueError(f"The recipes do not come in runs of shots_per_setting={repeats}.")
    if count < LEAST_PER_COMPONENT:
        raise ValueError(
            f"Too few settings: {count}, and at least {LEAST_PER_COMPONENT} are needed."
        )
    columns = zip(povm.locals, bits.T.copy(), settings.T.copy(), strict=True)
    for column, (local, own_bits, own_settings) in enumerate(columns):
        bases, outcomes = local.ideal_effects.shape[:2]
        if local.relabelling is not None:
            raise ValueError("Samples are raw outcomes: pass a family without relabelling.")
        if own_bits.max() >= outcomes or own_settings.max() >= bases:
            raise ValueError(
                f"In column {column}, bits must be below {outcomes} and recipes below {bases}, "
                f"got {own_bits.max()} and {own_settings.max()}."
            )
        seen = np.array([np.count_nonzero(own_settings == k) for k in range(bases)])
        deviance = 2 * xlogy(seen, seen / np.maximum(count * local.probabilities, 1e-300)).sum()
        if bases > 1 and chdtrc(bases - 1, max(deviance, 0)) < _FALSE_ALARM:
            raise ValueError(
                f"The recipes in column {column} have frequencies {(seen / count).round(3)}, which "
                f"independent draws with probabilities {local.probabilities.round(3)} would not "
                "give. Pass family=Projective(probabilities=...), or shots_per_setting=."
            )
    _warn_of_runs(settings, povm)

    # Sorted data would give the two folds different outcomes.
    order = np.random.default_rng(0).permutation(count)
    outcomes = bits.reshape(count, -1).take(order, axis=0).reshape(bits.shape)
    data = settings.take(order, axis=0), np.full(count, repeats), outcomes
    return Round(povm, np.array([count]), *data, float(count), sites)


def _warn_of_runs(settings: np.ndarray, povm: POVM) -> None:
    expected = len(settings) * np.prod(np.sum(povm.probabilities[0] ** 2, axis=1))
    rows = np.ascontiguousarray(settings).view(f"S{settings.shape[1]}")
    repeated = np.count_nonzero(rows[1:] == rows[:-1])
    if repeated > expected + 6 * np.sqrt(expected) + 6:
        warn(
            "Equal recipes follow each other more often than by chance. If each setting was "
            "repeated, pass shots_per_setting=, or the error bars will be too small."
        )
