"""From rounds of outcomes to unbiased estimates.

Each half of a round is weighted with duals learned from the other half and from earlier rounds.
Later rounds are never used: their POVMs were chosen with this round's shots.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import islice
from operator import add
from typing import Any, Protocol

import numpy as np

from ..compute import map_threads, serial_blas
from .blocks import Block
from .duals import BlockTerms, Duals, SingleDuals, effective_hits
from .moments import Moments
from .paulis import PauliSums
from .rounds import FOLDS, Round
from .sensitivity import calibration_shifts, effect_gradients, outcome_swaps
from .splitting import group_terms, resting_axes, restless, split_terms
from .states import StateModel, learn_state
from .statistics import Statistics, running_means
from .weights import Program

DUALS = ("learned", "canonical")

_TASK_SHOTS = 2**15
_TASK_WEIGHTS = 2**22  # observables × shots
_TASKS_IN_FLIGHT = 64
_HEAVY = 2**20  # shots × terms
_SWAP_ROWS = 2**16
_SHOTS_FOR_PAIRS = 400
_SHOTS_FOR_QUADS = 20_000
_NEARLY_FIXED = 0.1
_LEAST_HITS = 2.0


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
    with serial_blas():
        if duals == "learned":
            folds = map_threads(
                lambda fold: _Weigher(measured, _learn(rounds, fold), sums), range(FOLDS), heavy
            )
        else:
            folds = [_Weigher(measured, StateModel.mixed(len(measured.sites)), sums)] * FOLDS
        cells = [(fold, c) for fold in range(FOLDS) for c in range(len(measured.counts))]

        def moments(cell: tuple[int, int]) -> Moments:
            tasks = folds[cell[0]].tasks(*cell, covariance)
            return reduce(add, map(_run, tasks))

        if executor is None:
            parts = map_threads(moments, cells, heavy)
        else:
            tasks = ((cell, t) for cell in cells for t in folds[cell[0]].tasks(*cell, covariance))
            parts = _distribute(executor, tasks)

        shifts = {}
        if measured.detector is not None:
            gradients = map_threads(lambda cell: folds[cell[0]].gradients(*cell), cells, heavy)
            shifts = calibration_shifts(measured, reduce(add, gradients) / FOLDS)
    statistics = Statistics.of_cells(parts, 1 / FOLDS, folds[0].unseen(), shifts)
    return replace(statistics, value=statistics.value + sums.constants)


def shot_weights(rounds: Sequence[Round], sums: PauliSums, duals: str) -> np.ndarray:
    """Each shot of the last round as an estimate of the first observable: (shots,).

    A component's weights are scaled by its share and centred, so all scatter about one value.
    """
    measured = rounds[-1]
    weights, total = np.empty(measured.shots), sums.constants[0]
    for fold in range(FOLDS):
        mixed = StateModel.mixed(len(measured.sites))
        weigher = _Weigher(measured, _learn(rounds, fold) if duals == "learned" else mixed, sums)
        for component, (start, stop) in enumerate(measured.first_shots[measured.cells[fold]]):
            cell = weigher.weighing(component)(measured.codes[start:stop])[0]
            weights[start:stop] = (cell - cell.mean()) * measured.shots / (FOLDS * len(cell))
            total += cell.mean() / FOLDS
    return weights + total


def _learn(rounds: Sequence[Round], fold: int) -> StateModel:
    *earlier, measured = rounds
    data = [(other.frame, other.codes) for other in earlier]
    data.append((measured.frame, measured.codes_outside(fold)))
    return learn_state(data, _largest_block(measured, sum(len(codes) for _, codes in data)))


def _largest_block(measured: Round, training_shots: int) -> int:
    """Blocks infer what a setting misses, which repays the fit only if settings miss much."""
    povm = measured.povm
    misses = povm.shares @ (1 - povm.probabilities.max(axis=2)).mean(axis=1)
    nearly_fixed = len(povm.shares) > 1 and misses < _NEARLY_FIXED
    if training_shots >= _SHOTS_FOR_QUADS / (1 if len(povm.shares) > 1 else 10):
        return 4
    return 1 if nearly_fixed or training_shots < _SHOTS_FOR_PAIRS else 2


@lru_cache(maxsize=8)
def program_for(sums: PauliSums, blocks: tuple[Block, ...]) -> Program:
    """The program for these terms and blocks."""
    return Program(BlockTerms.cut(sums.letters, blocks), sums.owners, len(sums))


@dataclass(frozen=True, eq=False)
class _Weighing:
    """The weights of one component, in a form that can be sent to another process."""

    program: Program
    coefficients: np.ndarray
    tables: np.ndarray
    width: int

    def __call__(self, codes: np.ndarray) -> np.ndarray:
        return self.program.weights(self.coefficients, self.tables, codes, self.width)


_Task = tuple[_Weighing, np.ndarray, np.ndarray, bool]


def _run(task: _Task) -> Moments:
    weigh, codes, repeats, covariance = task
    return Moments.of_settings(weigh(codes), repeats, covariance)


def _distribute(
    executor: Executor, tasks: Iterator[tuple[tuple[int, int], _Task]]
) -> list[Moments]:
    merged: dict[tuple[int, int], Moments] = {}
    while batch := list(islice(tasks, _TASKS_IN_FLIGHT)):
        for cell, future in [(cell, executor.submit(_run, task)) for cell, task in batch]:
            merged[cell] = merged[cell] + future.result() if cell in merged else future.result()
    return list(merged.values())


class _Weigher:
    """The duals of one round under one state model, and each component's part of the terms."""

    def __init__(self, measured: Round, model: StateModel, sums: PauliSums) -> None:
        self.round = measured
        effects = measured.frame.scaled
        groups = group_terms(sums, resting_axes(model.bloch)) if len(effects) > 1 else None
        self.sums = groups.sums if groups else sums
        self.program = program_for(self.sums, model.blocks)
        self.duals = Duals(effects, model, self.program.terms)
        self.moments = self.duals.term_moments()
        self.split = sums.coefficients[:, None]
        if groups:
            rare = SingleDuals(effects, restless(model.bloch)).term_moments(self.sums.letters)
            shares = measured.counts / measured.counts.sum()
            self.split, _ = split_terms(self.sums.coefficients, groups.starts, self.moments, rare, shares)

    def unseen(self) -> np.ndarray:
        """The norm of each observable's terms that the sample variance knows nothing of."""
        missed = effective_hits(self.moments, self.round.counts) < _LEAST_HITS
        squares = missed * self.sums.coefficients**2
        return np.sqrt(np.bincount(self.sums.owners, squares, len(self.sums)))

    def weighing(self, component: int) -> _Weighing:
        coefficients = np.ascontiguousarray(self.split[:, component])
        width = self.round.frame.effects.shape[1]
        return _Weighing(self.program, coefficients, self.duals.tables(component), width)

    def tasks(self, fold: int, component: int, covariance: bool) -> Iterator[_Task]:
        """Runs of whole settings, short enough that their weights take little memory."""
        measured, weigh = self.round, self.weighing(component)
        start, stop = measured.cells[fold, component].tolist()
        shots = min(_TASK_SHOTS, _TASK_WEIGHTS // self.program.observables)
        step = max(1, shots // int(measured.repeats[start]))
        for low in range(start, stop, step):
            high = min(low + step, stop)
            codes = measured.codes[measured.first_shots[low] : measured.first_shots[high]]
            yield weigh, codes, measured.repeats[low:high], covariance

    def gradients(self, fold: int, component: int) -> np.ndarray:
        measured, weigh = self.round, self.weighing(component)
        start, stop = measured.first_shots[measured.cells[fold, component]]
        budget = min(_SWAP_ROWS // len(measured.counts), _TASK_WEIGHTS // self.program.observables)
        swaps = outcome_swaps(weigh, measured.codes[start:stop], weigh.width, budget)
        b_matrices = self.duals.singles.b_matrices[component]
        return effect_gradients(swaps, measured.frame.scales[component], b_matrices)
