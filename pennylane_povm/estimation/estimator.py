"""From rounds of outcomes to unbiased estimates.

Each half of a round is weighted with duals learned from the other half and from earlier rounds.
Later rounds are never used: their POVMs were chosen with this round's shots.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import islice
from operator import add
from typing import Any, Protocol

import numpy as np

from ..compute import map_threads, serial_blas
from .blockwise import BlockwiseWeigher
from .joint import JointWeigher
from .moments import Moments
from .paulis import PauliSums
from .rounds import Round
from .sensitivity import calibration_shifts
from .states import StateModel, fit_register, learn_state
from .statistics import Statistics, running_means

DUALS = ("learned", "canonical")

_TASK_SHOTS = 2**15
_TASK_WEIGHTS = 2**22  # observables × shots
_TASKS_IN_FLIGHT = 64
_HEAVY = 2**20  # shots × terms
_SHOTS_FOR_PAIRS = 400
_SHOTS_FOR_QUADS = 2_000
_SHOTS_FOR_MIXED_QUADS = 20_000  # a mixture solves for the duals of every component
_NEARLY_FIXED = 0.1
_LEAST_HITS = 2.0
_MOST_EARLIER_ROUNDS = 6

_Weigher = BlockwiseWeigher | JointWeigher
_Cell = tuple[int, int]  # fold, component
_Task = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray, bool]


class Executor(Protocol):
    """The part of `concurrent.futures.Executor` that estimation uses."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any:
        """Start a call, and return a future with a `result()` method."""


def estimate_rounds(
    rounds: Sequence[Round],
    sums: PauliSums,
    duals: str,
    *,
    covariance: bool = False,
    executor: Executor | None = None,
) -> list[Statistics]:
    """The estimate after each round; the last uses all of them."""
    parts = [
        estimate_last_round(rounds[: index + 1], sums, duals, covariance, executor)
        for index in range(len(rounds))
    ]
    return running_means(parts, [measured.weight for measured in rounds])


def estimate_last_round(
    rounds: Sequence[Round],
    sums: PauliSums,
    duals: str,
    covariance: bool = False,
    executor: Executor | None = None,
) -> Statistics:
    """The estimate from the last round alone. The earlier ones only train its duals."""
    measured = rounds[-1]
    heavy = measured.shots * len(sums.coefficients) > _HEAVY
    cells = [(fold, c) for fold in range(measured.folds) for c in range(len(measured.counts))]
    task_shots = min(_TASK_SHOTS, _TASK_WEIGHTS // len(sums))
    with serial_blas():
        weighers = _weighers(rounds, sums, duals, heavy)

        def tasks(cell: _Cell) -> Iterator[_Task]:
            weigh = weighers[cell[0]].weighing(cell[1])
            for codes, repeats in measured.chunks(*cell, task_shots):
                yield weigh, codes, repeats, covariance

        if executor is None:
            parts = map_threads(lambda cell: reduce(add, map(_run, tasks(cell))), cells, heavy)
        else:
            parts = _distribute(executor, ((cell, task) for cell in cells for task in tasks(cell)))

        shifts = {}
        if measured.detector is not None:
            gradients = map_threads(
                lambda fold: weighers[fold].gradients(fold), range(measured.folds), heavy
            )
            shifts = calibration_shifts(measured, np.mean(gradients, axis=0))

    # The sample variance knows nothing of terms that hardly any setting measured.
    terms, hits = weighers[0].hits()
    unseen = np.bincount(terms.owners, (hits < _LEAST_HITS) * terms.coefficients**2, len(sums))
    statistics = Statistics.of_cells(parts, 1 / measured.folds, np.sqrt(unseen), shifts)
    return replace(statistics, value=statistics.value + sums.constants)


def shot_weights(rounds: Sequence[Round], sums: PauliSums, duals: str) -> np.ndarray:
    """Each shot of the last round as an estimate of the first observable: (shots,).

    A component's weights are scaled by its share and centred, so all scatter about one value.
    """
    measured = rounds[-1]
    weights, total = [], sums.constants[0]
    for fold, weigher in enumerate(_weighers(rounds, sums, duals, heavy=False)):
        for component in range(len(measured.counts)):
            chunks, weigh = (
                measured.chunks(fold, component, _TASK_SHOTS),
                weigher.weighing(component),
            )
            cell = np.concatenate([weigh(codes)[0] for codes, _ in chunks])
            weights.append((cell - cell.mean()) * measured.shots / (measured.folds * len(cell)))
            total += cell.mean() / measured.folds
    return np.concatenate(weights) + total


def _weighers(rounds: Sequence[Round], sums: PauliSums, duals: str, heavy: bool) -> list[_Weigher]:
    """One for each fold."""
    measured = rounds[-1]
    if duals == "canonical" and not measured.povm.is_joint:
        return [
            BlockwiseWeigher(measured, StateModel.mixed(len(measured.sites)), sums)
        ] * measured.folds

    earlier = [(other.frame, other.sample()) for other in rounds[-1 - _MOST_EARLIER_ROUNDS : -1]]

    def learn(fold: int) -> _Weigher:
        data = [*earlier, (measured.frame, measured.sample(without=fold))]
        if measured.povm.is_joint:
            state = fit_register(data)
            assumed = state if duals == "learned" else np.eye(1, len(state))[0]
            return JointWeigher(measured, assumed, state, sums)
        largest = _largest_block(measured, sum(len(codes) for _, codes in data))
        return BlockwiseWeigher(measured, learn_state(data, largest), sums)

    return map_threads(learn, range(measured.folds), heavy or measured.povm.is_joint)


def _largest_block(measured: Round, training_shots: int) -> int:
    """Blocks infer what a setting misses, which repays the fit only if settings miss much."""
    povm = measured.povm
    mixed = len(povm.shares) > 1
    if training_shots >= (_SHOTS_FOR_MIXED_QUADS if mixed else _SHOTS_FOR_QUADS):
        return 4
    misses = povm.shares @ (1 - povm.probabilities.max(axis=2)).mean(axis=1)
    return 1 if (mixed and misses < _NEARLY_FIXED) or training_shots < _SHOTS_FOR_PAIRS else 2


def _run(task: _Task) -> Moments:
    weigh, codes, repeats, covariance = task
    return Moments.of_settings(weigh(codes), repeats, covariance)


def _distribute(executor: Executor, tasks: Iterator[tuple[_Cell, _Task]]) -> list[Moments]:
    merged: dict[_Cell, Moments] = {}
    while batch := list(islice(tasks, _TASKS_IN_FLIGHT)):
        for cell, future in [(cell, executor.submit(_run, task)) for cell, task in batch]:
            merged[cell] = merged[cell] + future.result() if cell in merged else future.result()
    return list(merged.values())
