"""How many settings each round gets, and how much it counts.

A round's weight is fixed before it is measured, which is what keeps the weighted mean unbiased.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..estimation.rounds import LEAST_PER_COMPONENT, Round
from ..estimation.statistics import Statistics

LEAST_SETTINGS = 16
_LEAST_PILOT = 32
_PILOT_SHARE = 8
_PRECISION_PILOT = 500  # shots
_MARGIN = 1.25
_CLOSING_MARGIN = 1.8
_CLOSING_FREEDOM = 50
_FAR_BELOW = 5
# A new design saves about a third of the shots after it, and must repay the job that it takes.
_JOBS_PER_ROUND = 3


@dataclass(frozen=True)
class Step:
    """One round to come."""

    settings: int
    weight: float
    calibration_shots: int = 0  # that each tomography should have by then; 0 for the default
    same_povm: bool = False


def fixed_steps(
    settings: int,
    repeats: int,
    first_round: int,
    growth: float,
    maturity: Callable[[int, int], float],
    exact_first: bool,
    job_shots: float = 0.0,
) -> list[Step]:
    """Growing rounds that use all the settings. The last takes what is too little for another.

    Where a job costs as much as `job_shots` shots, they grow so fast that few are needed.
    """
    most_rounds = 1 + settings * repeats // (_JOBS_PER_ROUND * job_shots) if job_shots else np.inf
    first = first_round // repeats
    if not exact_first:
        first = max(min(first, settings // _PILOT_SHARE), _LEAST_PILOT)
        if 4 * first > settings or most_rounds == 1:
            return [Step(settings, settings)]
    first = max(first, LEAST_SETTINGS)
    growth = max(growth, (settings / first) ** (1 / most_rounds))
    steps: list[Step] = []
    done, size = 0, float(first)
    while done < settings:
        last = settings - done < 2 * round(size) or len(steps) + 1 >= most_rounds
        count = settings - done if last else round(size)
        steps.append(Step(count, count * maturity(done, first)))
        done, size = done + count, size * growth
    return steps


def next_fixed_step(steps: Sequence[Step], left: int) -> Step | None:
    """The step to take, or the rest of it, when so many settings are left.

    Those done need not end where a step does: a checkpoint may stem from another schedule.
    """
    later = sum(step.settings for step in steps)
    for step in steps:
        later -= step.settings
        if (count := left - later) >= (LEAST_SETTINGS if later else 1):
            return replace(step, settings=count, weight=step.weight * (count / step.settings))
    return None


@dataclass(frozen=True)
class Precision:
    """Plans rounds until the standard error reaches a target, without bias from stopping.

    The weights sum to 1, and each round is given its part of what is left before it is measured
    (Fisher's self-designing trial). Only if the variance outruns the plan's margin is the sum
    raised after the fact.
    """

    target: float
    settings: int  # the cap
    repeats: int
    growth: float
    most_calibration_shots: int  # 0 if calibration cannot be topped up
    job_shots: float = 0.0  # the shots that cost as much as one more round

    @property
    def _least_shots(self) -> int:
        """A smaller round would save little of its cost, and might call for another."""
        return int(self.job_shots / 2)

    def pilot(self, first_round: int | None) -> Step:
        """The first round, weighted as if the whole cap were going to be spent."""
        count = max(
            (first_round or max(_PRECISION_PILOT, self._least_shots)) // self.repeats, _LEAST_PILOT
        )
        if 2 * count > self.settings:
            return Step(self.settings, 1.0)
        return Step(count, 0.3 * count / self.settings)

    def next_step(
        self, rounds: Sequence[Round], last: Statistics, total: Statistics, calibration_shots: int
    ) -> Step | None:
        """The next round, from the last round's statistics and those of all; None to stop."""
        spent = sum(len(measured.settings) for measured in rounds)
        left, given = self.settings - spent, sum(measured.weight for measured in rounds)
        open_weight = 1 - given if given < 1 - 1e-9 else 0.0
        if left < LEAST_SETTINGS:
            return None
        per_setting = last.variance * len(rounds[-1].settings)
        allowed, top_up = self._sampling_allowance(per_setting, total, calibration_shots)
        reached = np.all(total.stderr <= self.target)
        hopeless = top_up <= calibration_shots and np.all(
            total.stderr**2 - total.calibration_variance <= allowed
        )
        # Nearly constant outcomes never give a steady variance, and need none far below the target.
        negligible = np.maximum(total.stderr, total.unseen) * _FAR_BELOW < self.target
        trusted = np.all(total.reliable | negligible)
        if not open_weight and (reached or hopeless) and trusted:
            return None

        budget = allowed - given**2 * total.variance
        if open_weight and np.all(budget > 0.1 * open_weight * allowed):
            needed = float(np.max(open_weight**2 * per_setting / budget))
            count, share = self._portion(needed, rounds, last, spent, left)
            weight = open_weight * share
        else:
            short = np.max(total.variance / allowed) * _MARGIN - 1 if trusted else 1.0
            count = self._fit(spent * min(max(short, 0.1), self.growth), rounds, left)
            weight = max(given * count / spent, open_weight if count == left else 0)
        # A small round cannot afford a new design, and the last one's variance is known.
        largest = max(len(measured.settings) for measured in rounds)
        small = LEAST_PER_COMPONENT * len(rounds[-1].counts) <= count <= largest
        return Step(count, weight, top_up, same_povm=small)

    def _portion(
        self, needed: float, rounds: Sequence[Round], last: Statistics, spent: int, left: int
    ) -> tuple[int, float]:
        """The next round's settings, and its share of the weight that is still open."""
        closing = max(_CLOSING_MARGIN * needed, len(rounds[0].settings))
        # Heavy tails make a short round's variance erratic, so they call for a longer last round.
        steady = _CLOSING_FREEDOM * len(rounds[-1].settings) / last.freedom.min()
        job = 2 * self.job_shots / self.repeats  # the margin then costs less than another job
        if closing <= max(0.35 * spent, 2 * len(rounds[0].settings), steady, job):
            return self._fit(max(closing, min(steady, spent)), rounds, left), 1.0
        # The pilot's POVM is untrained, so its variance overstates what is needed.
        part = 0.3 if len(rounds) == 1 else 0.65
        count = self._fit(min(self.growth * len(rounds[-1].settings), part * needed), rounds, left)
        return count, 1.0 if count == left else min(count / min(needed * 1.05, left), 0.9)

    def _sampling_allowance(
        self, per_setting: np.ndarray, total: Statistics, calibration_shots: int
    ) -> tuple[np.ndarray, int]:
        """The variance left for sampling, and the calibration shots that cost least in all."""
        target = (0.99 * self.target) ** 2
        calibration = total.calibration_variance
        if self.most_calibration_shots and calibration.any():
            spread = np.sqrt(calibration * calibration_shots)
            best = np.max(spread * (spread + np.sqrt(per_setting * self.repeats))) / target
            if best > calibration_shots:
                wanted = int(min(1.15 * best, self.most_calibration_shots))
                if wanted > 1.06 * calibration_shots:
                    calibration = calibration * calibration_shots / wanted
                    calibration_shots = wanted
        return np.maximum(target - calibration, 0.05 * target), calibration_shots

    def _fit(self, count: float, rounds: Sequence[Round], left: int) -> int:
        """A whole number of settings that leaves nothing, or enough for another round."""
        least = max(_LEAST_PILOT, self._least_shots // self.repeats)
        count = max(int(np.ceil(count)), least, 2 * LEAST_PER_COMPONENT * len(rounds[-1].counts))
        return left if left - count < LEAST_SETTINGS else count
