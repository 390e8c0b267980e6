"""The circuits that bring each experiment's counts up to what is wanted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..povms.request import Placed, Request
from .experiments import Experiment

_CIRCUITS = 100  # enough combinations of neighbours' probes to show crosstalk
# A qubit that flips one bit in ten then looks dead in one calibration of 10⁸.
LEAST_POLE_SHOTS = 16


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
        coarsest = max(1, min(unit, shots // (2 * cycle)))
        unit = next(divisor for divisor in range(coarsest, 0, -1) if unit % divisor == 0)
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


def _with_both_poles(quotas: np.ndarray, least: float) -> np.ndarray:
    """Quotas of equal sum in which |0⟩ and |1⟩ have enough for the probe to stand on its own."""
    reserved = np.zeros(len(quotas))
    reserved[:2] = min(np.ceil(least), quotas.sum() / 2)
    rest = np.maximum(quotas - reserved, 1e-12)
    return reserved + rest * max(quotas.sum() - reserved.sum(), 0) / rest.sum()
