"""The default size of a calibration: what the shots that it has served have earned it."""

from collections.abc import Hashable, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ..cache import Cache
from ..povms.stage import Stage
from .calibration import Calibration
from .experiments import Experiment
from .need import Need
from .probes import LEAST_POLE_SHOTS

# Whatever the question, all circuits together get so many times √(shots served), up to a share of
# them. That serves later questions and the checks: 20,000 shots show a tilt of 0.2 rad at 6 σ.
_WATCH, _MOST_WATCH = 18.0, 0.15
_LEAST_PER_CELL = LEAST_POLE_SHOTS // 2  # of a table of counts
_MOST_QUESTIONS = 16  # whose needs are remembered


class Served(NamedTuple):
    """One round of one of a run's circuits."""

    circuit: int
    stages: Sequence[Stage]
    shots: int


class Account(NamedTuple):
    """The shots that one experiment has served, and what they earned each of its circuits."""

    served: float
    earned: np.ndarray

    def wanted(self, experiment: Experiment) -> np.ndarray:
        """The shots that each circuit should have."""
        watch = min(_WATCH * np.sqrt(self.served), _MOST_WATCH * self.served)
        rows = np.maximum(self.earned, watch / len(self.earned))
        return rows * max(1, least_shots(experiment) / rows.sum())


class Ledger:
    """What finished runs have needed, and the accounts of the calibration that served them."""

    def __init__(self) -> None:
        self._needs = Cache[Need](_MOST_QUESTIONS)
        self._accounts: dict[Hashable, Account] = {}
        self._date: datetime | None = None  # tells a calibration from its successor

    def recall(self, question: Hashable) -> Need:
        """What a question needed when it was last asked."""
        return self._needs.get(question, Need)

    def remember(self, question: Hashable, need: Need) -> None:
        """Keep a need for the first round of the next run with this question."""
        self._needs.put(question, need)

    def after(
        self,
        calibration: Calibration | None,
        by_wire: Sequence[Sequence[Experiment]],
        need: Need,
        served: Sequence[Served],
    ) -> dict[Experiment, Account]:
        """The accounts of each wire's experiments, once they have also served these rounds.

        Runs add up, as their mean or a descent has the error of all their shots. The circuits of
        one run are compared, which cancels what they share, so they add in quadrature.
        """
        kinds = len({experiment.kind for own in by_wire for experiment in own})  # share the ratio
        earlier, accounts = self._in_use(calibration), {}
        for wire, experiments in enumerate(by_wire):
            for experiment in experiments:
                stage = experiment.stage
                own = [s for s in served if stage is None or s.stages[wire].key == stage.key]
                totals = np.bincount([s.circuit for s in own], [s.shots for s in own])
                shots = float(np.linalg.norm(totals)) / kinds
                earned = shots * need.ratio_of(experiment) * need.shares_of(experiment)
                before = earlier.get(experiment.key, Account(0.0, np.zeros(len(earned))))
                accounts[experiment] = Account(before.served + shots, before.earned + earned)
        return accounts

    def enter(self, calibration: Calibration, accounts: dict[Experiment, Account]) -> None:
        """Keep the accounts after a finished run."""
        self._accounts = self._in_use(calibration) | {e.key: own for e, own in accounts.items()}
        self._date = calibration.date

    def _in_use(self, calibration: Calibration | None) -> dict[Hashable, Account]:
        if calibration is None or calibration.date != self._date:
            return {}
        return {key: own for key, own in self._accounts.items() if key in calibration._counts}


def least_shots(experiment: Experiment) -> int:
    """The fewest shots from which an experiment's fit is safe to invert."""
    circuits = experiment.circuits
    rows = 2 if experiment.is_native_readout else len(circuits.angles)
    return _LEAST_PER_CELL * rows * circuits.outcomes
