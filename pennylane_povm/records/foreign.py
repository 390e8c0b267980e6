"""Checking data that was measured elsewhere, and bringing it into our form."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, xlogy

from .. import limits
from ..checks import warn
from ..counts import parse_counts, parse_labels
from ..estimation.rounds import Round
from ..estimation.shots import FixedShots, RandomShots
from ..povms.choice import as_family
from ..povms.povm import POVM

_FALSE_ALARM = 1e-9
_LEAST_SETTINGS = 4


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


def shots_from_counts(counts: Any, bit_order: str) -> FixedShots:
    """The shots behind `counts[bases][bits]`."""
    if not isinstance(counts, Mapping) or not counts:
        raise ValueError(
            f"The counts must map bases, such as 'XZ', to their counts, got {counts!r}."
        )
    settings = parse_labels(list(counts), "XYZ", bit_order, "The counts have the bases")
    tables = [parse_counts(own, bit_order, f"The counts of {key!r}") for key, own in counts.items()]
    wires = settings.shape[1]
    for key, (bits, _) in zip(counts, tables, strict=True):
        if bits.shape[1] != wires:
            raise ValueError(
                f"The bases {key!r} have length {wires}, but their outcomes have length "
                f"{bits.shape[1]}."
            )
    repeats = np.array([numbers.sum() for _, numbers in tables])
    limits.require(sum(repeats.tolist()) * wires, limits.OUTCOMES, "shots × wires", "Pass fewer.")
    rng = np.random.default_rng(0)  # sorted data would give the two folds different outcomes
    outcomes = [
        bits[rng.permutation(np.arange(len(bits)).repeat(numbers))] for bits, numbers in tables
    ]
    stages = POVM.starting([as_family("projective")] * wires).stages
    return FixedShots(stages, settings, repeats.astype(float), repeats, np.concatenate(outcomes))


def pool_counts(rounds: Sequence[Round]) -> Sequence[Round]:
    """Rounds from elsewhere, as one if all are counts, so that their bases cover terms together."""
    parts = [r.fixed for r in rounds if r.fixed and not r.random]
    if len(parts) < len(rounds) or len({(r.sites, r.detector) for r in rounds}) > 1:
        return rounds
    columns = zip(*((p.settings, p.expected, p.repeats, p.outcomes) for p in parts), strict=True)
    return [replace(rounds[-1], fixed=FixedShots(parts[0].stages, *map(np.concatenate, columns)))]


def shots_from_samples(
    bits: np.ndarray, recipes: np.ndarray, povm: POVM, repeats: int
) -> RandomShots:
    """The shots in which `povm` gave these outcomes, with `repeats` rows for each setting."""
    if bits.shape != recipes.shape:
        raise ValueError(f"bits and recipes differ in shape: {bits.shape} and {recipes.shape}.")
    count, wires = len(bits) // repeats, bits.shape[1]
    settings = recipes[::repeats]
    if len(bits) % repeats or np.any(recipes.reshape(count, repeats, wires) != settings[:, None]):
        raise ValueError(f"The recipes do not come in runs of shots_per_setting={repeats}.")
    if count < _LEAST_SETTINGS:
        raise ValueError(f"Too few settings: {count}, and at least {_LEAST_SETTINGS} are needed.")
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
    return RandomShots(povm, np.array([count]), *data)


def _warn_of_runs(settings: np.ndarray, povm: POVM) -> None:
    expected = len(settings) * np.prod(np.sum(povm.probabilities[0] ** 2, axis=1))
    rows = np.ascontiguousarray(settings).view(f"S{settings.shape[1]}")
    repeated = np.count_nonzero(rows[1:] == rows[:-1])
    if repeated > expected + 6 * np.sqrt(expected) + 6:
        warn(
            "Equal recipes follow each other more often than by chance. If each setting was "
            "repeated, pass shots_per_setting=, or the error bars will be too small."
        )
