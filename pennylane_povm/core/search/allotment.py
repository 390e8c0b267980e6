"""The shots of the next step, spent where they lower the excess most."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from .excess import Excess
from .model import Posterior
from .rules import Rule
from .stencil import LEAST_SHOTS, Allotment, Observation, Pair

_FIRST_LINE_SHOTS = 600  # enough to tell the scale of the curvatures and the noise
_LEAST_LINE_SHOTS = 300  # fewer give too rough a variance to stop on
_LEAST_STEP_SHOTS = 1_000  # fewer are not worth a job
# A step aims to cut the energy lost to noise so many times, but not below this part of what the
# last move gained: precision is wasted on a point that is soon left behind.
_REFINEMENT, _PART_OF_GAIN = 4.0, 0.3
# A step's least part of all shots so far, near the tolerance and far above it. It bounds the jobs.
_LEAST_GROWTHS = 0.08, 0.3
_MOST_SHRUNK = 0.1  # of a slope's variance, as far as the plan relies on shrinkage
_QUANTILE_OVER_MEAN = 2.0  # doubt in the Hessian raises the bound more than it does the mean excess
_PAIR_CIRCUITS = 8  # in one step, for each parameter
_LEAST_CENTRE_SHARE = 0.1  # of an average line's shots


def first_allotment(rules: Sequence[Rule]) -> Allotment:
    """Equal shots for all lines, and a few for neighbours, which most often undo each other."""
    nearest = sorted(combinations(range(len(rules)), 2), key=lambda pair: pair[1] - pair[0])
    pairs = [Pair((i, j), (rules[i].rough, rules[j].rough), 0) for i, j in nearest[: len(rules)]]
    return Allotment(_FIRST_LINE_SHOTS / 4, np.full(len(rules), _FIRST_LINE_SHOTS), pairs)


def line_shots(
    observations: Sequence[Observation],
    posterior: Posterior,
    excess: Excess,
    tolerance: float,
    gain: float,
) -> np.ndarray:
    """n ∝ √(cost × weight) for each line, less what it has already."""
    costs, variances = _costs(observations[-1]), posterior.gradients.var(axis=0)
    held = costs / posterior.unshrunk_variances
    costs *= np.clip(variances / posterior.unshrunk_variances, _MOST_SHRUNK, 1)
    refined = excess.weights @ variances / _REFINEMENT
    aim = max(refined, _PART_OF_GAIN * gain, tolerance / excess.spread)
    shares = np.sqrt(costs * excess.weights)
    lines = np.maximum(shares * shares.sum() / aim - held, 0)

    growth = max(_LEAST_GROWTHS[0], _LEAST_GROWTHS[1] * (1 - tolerance / excess.bound))
    least = growth * sum(each.line_shots.sum() for each in observations)
    lines += max(least - lines.sum(), 0) * shares / shares.sum()
    return np.maximum(lines, max(_LEAST_LINE_SHOTS, _LEAST_STEP_SHOTS / len(lines)))


def with_curvatures(
    lines: np.ndarray,
    rules: Sequence[Rule],
    last: Observation,
    posterior: Posterior,
    excess: Excess,
) -> Allotment:
    """These lines, and shots for the Hessian as long as each saves the lines more than one."""
    held = _costs(last) / posterior.unshrunk_variances
    # The shots that the lines would save if an entry's variance were lower by 1.
    prices = _QUANTILE_OVER_MEAN * (held + lines).sum() * excess.sensitivity
    levers = np.array([rule.curvature.sum() / rule.scale**2 for rule in rules])
    centre = np.sqrt(last.centre_cost * np.diag(prices) @ levers**2)

    worthy = sorted(_pairs(rules, last, posterior, prices), key=lambda each: -each[0])
    circuits = np.array([len(pair.weights) for _, pair in worthy])
    count = np.sum(np.cumsum(circuits) - circuits < _PAIR_CIRCUITS * len(rules))
    pairs = [pair for _, pair in worthy[:count]]
    return Allotment(max(centre, _LEAST_CENTRE_SHARE * lines.mean()), lines, pairs)


def _pairs(
    rules: Sequence[Rule], last: Observation, posterior: Posterior, prices: np.ndarray
) -> Iterator[tuple[float, Pair]]:
    """The pairs that repay their shots, each after its saving per circuit."""
    energy_costs = last.line_shots * last.gradient_variance / [rule.slope.cost for rule in rules]
    variances = posterior.hessians.var(axis=0)
    for i, j in combinations(range(len(rules)), 2):
        one, other = rules[i], rules[j]
        unit = max(energy_costs[i], energy_costs[j]) / (one.scale * other.scale) ** 2
        # The rough differences serve until their own error would exceed the noise.
        for both in ((one.rough, other.rough), (one.slope, other.slope)):
            cost = unit * both[0].cost * both[1].cost
            target = np.sqrt(cost / prices[i, j])
            pair = Pair((i, j), both, cost * (1 / target - 1 / variances[i, j]))
            if pair.error**2 * (posterior.hessian[i, j] ** 2 + variances[i, j]) < target:
                break
        if pair.shots > LEAST_SHOTS * (circuits := len(pair.weights)):
            yield (prices[i, j] * (variances[i, j] - target) - pair.shots) / circuits, pair


def _costs(last: Observation) -> np.ndarray:
    """Shots × variance of each slope."""
    return last.line_shots * last.gradient_variance / last.scales**2
