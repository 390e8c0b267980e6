"""The circuits that bring each experiment's counts up to what is wanted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..povms.request import Placed, Request
from .diagnostics import find_crosstalk
from .experiments import Counts, Experiment

_CIRCUITS = 100  # enough combinations of neighbours' probes to show crosstalk
# A qubit that flips one bit in ten then looks dead in one calibration of 10⁸.
LEAST_POLE_SHOTS = 16
_LEAST_SX_REPEATS = 16  # with fewer, the fit could mistake one fringe for the next


@dataclass(frozen=True, eq=False)
class Probe:
    """One kind of experiment, on all the qubits that need it at once."""

    experiments: tuple[Experiment, ...]
    request: Request

    @classmethod
    def of(
        cls,
        placed: Placed,
        experiments: Sequence[Experiment],
        settings: np.ndarray,
        repeats: np.ndarray,
    ) -> "Probe":
        """The probe that runs these rows (settings, experiments) of the experiments' circuits."""
        request = Request(
            Placed(tuple(experiment.site for experiment in experiments), placed.circuit),
            tuple(experiment.circuits for experiment in experiments),
            np.ascontiguousarray(settings, np.min_scalar_type(settings.max())),
            repeats,
            blank=experiments[0].kind != "ancilla" or placed.circuit is None,
        )
        return cls(tuple(experiments), request)

    def after(self, placed: Placed) -> "Probe":
        """The same probe for this circuit, which a file does not hold."""
        return self.of(placed, self.experiments, self.request.settings, self.request.repeats)

    @classmethod
    def draw(
        cls,
        placed: Placed,
        experiments: Sequence[Experiment],
        weights: Sequence[np.ndarray],
        shots: int,
        unit: int,
        rng: np.random.Generator,
    ) -> "Probe":
        """About `shots`, divided among each experiment's circuits in proportion to its weights.

        Repeats are multiples of the round's `unit`, or else of a divisor of it, because some
        services run a whole job at the greatest common divisor of its shots.
        """
        cycle = max(int(experiment.weights.sum()) for experiment in experiments)
        unit = largest_divisor(unit, max(1, min(unit, shots // (2 * cycle))))
        units = max(shots // unit, cycle)
        count = units // max(1, units // max(_CIRCUITS, 2 * cycle))
        repeats = unit * np.diff(np.arange(count + 1) * units // count)
        columns = []
        for experiment, own in zip(experiments, weights, strict=True):
            quotas = count * own / own.sum()
            if experiment.is_native_readout:
                quotas = _with_both_poles(quotas, LEAST_POLE_SHOTS / repeats.min())
            rows = np.searchsorted(quotas.cumsum(), np.arange(count) + 0.5)
            # Independent orders on each qubit put every probe beside every other.
            columns.append(rng.permutation(rows))
        return cls.of(placed, experiments, np.transpose(columns), repeats)

    @classmethod
    def of_sx(
        cls, placed: Placed, experiments: Sequence[Experiment], shots: float, unit: int
    ) -> "Probe | None":
        """Up to `shots`, evenly in the circuits of the sx experiment; None if they are too few."""
        rows = len(experiments[0].weights)
        if (repeats := int(shots / rows)) < _LEAST_SX_REPEATS:
            return None
        repeats -= repeats % largest_divisor(unit, repeats)
        settings = np.tile(np.arange(rows)[:, None], len(experiments))
        return cls.of(placed, experiments, settings, np.full(rows, repeats))

    def tally(self, outcomes: np.ndarray) -> tuple[list[Counts], list[str]]:
        """Each experiment's counts, and any crosstalk, which only the joint outcomes show."""
        request, counts = self.request, []
        shapes = [(len(stage.angles), stage.outcomes) for stage in request.stages]
        settings = np.repeat(request.settings, request.repeats, axis=0).astype(np.int64)
        codes = settings * [width for _, width in shapes] + outcomes
        for experiment, column, shape in zip(self.experiments, codes.T, shapes, strict=True):
            table = np.bincount(column, minlength=shape[0] * shape[1]).reshape(shape)
            counts.append(Counts(experiment, table))
        is_testable = request.blank and self.experiments[0].kind != "sx"
        return counts, find_crosstalk(self.experiments, codes, shapes) if is_testable else []


def largest_divisor(number: int, most: int) -> int:
    """The largest divisor of `number` up to `most`. Everything divides 0."""
    return next(divisor for divisor in range(most, 0, -1) if number % divisor == 0)


def _with_both_poles(quotas: np.ndarray, least: float) -> np.ndarray:
    """Quotas of equal sum in which |0⟩ and |1⟩ have enough for the probe to stand on its own."""
    reserved = np.zeros(len(quotas))
    reserved[:2] = min(np.ceil(least), quotas.sum() / 2)
    rest = np.maximum(quotas - reserved, 1e-12)
    return reserved + rest * max(quotas.sum() - reserved.sum(), 0) / rest.sum()
