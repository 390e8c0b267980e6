"""The shots of the next step, spent where they lower the excess most."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from .commutators import Priorities
from .excess import Excess
from .model import Posterior
from .observation import Observation
from .rules import Rule
from .stencil import LEAST_SHOTS, Allotment, Pair

_FIRST_LINE_SHOTS = 600  # enough to tell the scale of the curvatures and the noise
_LEAST_JOINT_SHOTS = 100  # for each parameter
_LEAST_LINE_SHOTS = 300  # fewer give too rough a variance to stop on
_LEAST_STEP_SHOTS = 800  # fewer are not worth a job
# A step aims to cut the energy lost to noise so many times, but not below this part of what the
# last move gained: precision is wasted on a point that is soon left behind.
_REFINEMENT, _PART_OF_GAIN = 4.0, 0.3
# A step's least part of all shots so far, near the tolerance and far above it. It bounds the jobs.
_LEAST_GROWTHS = 0.15, 0.3
_AIM = 0.9  # of the tolerance, so that a step seldom just misses it
_HESSIAN_SHARE = 0.1
_QUANTILE_OVER_MEAN = 2.0  # the Hessian's error raises the bound more than it does the mean excess
_PAIR_CIRCUITS = 8  # in one step, for each parameter
_LEAST_CENTRE_SHARE = 0.1  # of an average line's shots


def first_allotment(rules: Sequence[Rule]) -> Allotment:
    """Equal shots for all lines, and a few for neighbours, which most often undo each other."""
    nearest = sorted(combinations(range(len(rules)), 2), key=lambda pair: pair[1] - pair[0])
    pairs = [Pair((i, j), (rules[i].rough, rules[j].rough), 0) for i, j in nearest[: len(rules)]]
    return Allotment(_FIRST_LINE_SHOTS / 4, np.full(len(rules), _FIRST_LINE_SHOTS), pairs)


def least_joint_shots(parameters: int) -> int:
    """Enough to show the large slopes, and to teach the next design."""
    return _LEAST_STEP_SHOTS + _LEAST_JOINT_SHOTS * (parameters - 1)


def first_priorities(scales: np.ndarray, knows_hessian: bool) -> Priorities:
    """All slopes alike, and the Hessian's diagonal before its other entries."""
    areas, alike = np.outer(scales, scales) ** 2, 1 + 1e3 * np.eye(len(scales))
    return Priorities(1 / scales**2, 1 / areas, alike * areas * (not knows_hessian), _HESSIAN_SHARE)


def priorities(posterior: Posterior, excess: Excess, scales: np.ndarray) -> Priorities:
    """What each derivative is worth, in the parameters' own units.

    A curvature in doubt holds up convergence, however little it adds to the excess. Commutators
    measure it with the same shots. Shift rules do not try, which would triple a plateau's cost.
    """
    areas, share = np.outer(scales, scales) ** 2, 1.0 if excess.flat else _HESSIAN_SHARE
    entries, unknown = excess.sensitivity + excess.doubt, posterior.hessians.var(axis=0)
    return Priorities(excess.weights / scales**2, entries / areas, unknown * areas, share)


def needed_shots(
    last: Observation,
    posterior: Posterior,
    excess: Excess,
    tolerance: float,
    gain: float,
    spent: int,
) -> np.ndarray:
    """The shots of each slope, less what it has in effect; one number if they share their shots.

    Those of separate slopes are n ∝ √(cost × weight).
    """
    losses = excess.weights * np.array([last.costs, posterior.gradients.var(axis=0)])
    costs, present = losses.sum(axis=1, keepdims=True) if last.is_joint else losses
    aim = max(present.sum() / _REFINEMENT, _PART_OF_GAIN * gain, _AIM * tolerance / excess.spread)
    shares = np.sqrt(costs)
    shots = np.maximum(shares * shares.sum() / aim - costs / np.where(present, present, 1), 0)

    far = 1 if excess.flat else 1 - tolerance / max(excess.bound, tolerance)
    least = max(_LEAST_GROWTHS[0], _LEAST_GROWTHS[1] * far) * spent
    shots += max(least - shots.sum(), 0) * shares / shares.sum()
    return np.maximum(shots, max(_LEAST_LINE_SHOTS, _LEAST_STEP_SHOTS / len(shots)))


def with_curvatures(
    lines: np.ndarray,
    rules: Sequence[Rule],
    last: Observation,
    posterior: Posterior,
    excess: Excess,
) -> Allotment:
    """These lines, and shots for the Hessian as long as each saves the lines more than one."""
    held = last.costs / posterior.gradients.var(axis=0)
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
