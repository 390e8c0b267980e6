"""Subtracting the error that the same gates make on a state whose values are known.

The method is from Lolur et al., "Reference-state error mitigation".
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import limits
from ..calibration.calibration import Calibration, with_latest
from ..estimation.cross_fitting import estimate_rounds
from ..estimation.rounds import Round
from ..estimation.statistics import Statistics
from ..paulis.algebra import applied
from ..paulis.circuit import Circuit
from ..paulis.clifford import stabilisers_after
from ..paulis.stabilisers import Stabilisers
from ..paulis.sums import PauliSums
from .projected import LEAST_KEPT, Ratios

MOST_SIMULATED_WIRES = 16


@dataclass(frozen=True, eq=False)
class KnownState:
    """A noiseless state: a full set of stabilisers, or else a vector."""

    form: Stabilisers | np.ndarray

    @classmethod
    def of(cls, circuit: Circuit, simulate: bool) -> "KnownState | None":
        """The state that the gates make; None unless it is a stabiliser state, or `simulate`."""
        if len(group := stabilisers_after(circuit)) == len(wires := circuit.wires):
            return cls(group)
        if len(wires) > MOST_SIMULATED_WIRES or (vector := circuit.state_vector()) is None:
            return None
        if len(group := Stabilisers.of_vector(vector)) == len(wires):
            return cls(group)  # as a Toffoli gate leaves a basis state
        return cls(vector) if simulate else None

    def values(self, sums: PauliSums, ratios: Ratios | None) -> np.ndarray:
        """The exact values of the observables, in the sector if there is one."""
        if ratios is None:
            return self._means(sums)
        projection = ratios.projection
        means = self._means(projection.centred(projection.mixed_values))
        *residuals, kept = means.reshape(-1, projection.draws).mean(axis=1)
        if kept < LEAST_KEPT:
            raise ValueError(
                f"The reference state lies outside the sector {projection.sector}"
                ", so it has no projected value. Give reference= angles that keep the symmetries."
            )
        return projection.mixed_values + np.array(residuals) / kept

    def _means(self, sums: PauliSums) -> np.ndarray:
        if isinstance(form := self.form, Stabilisers):
            means = form.expectations(sums.letters)
        else:
            means = np.array([np.vdot(form, applied(own, form)).real for own in sums.letters])
        return sums.constants + np.bincount(sums.owners, sums.coefficients * means, len(sums))


@dataclass(eq=False)
class Reference:
    """The measurement of a known state. Its sampling error is shared by all that use it."""

    state: KnownState
    rounds: Sequence[Round]
    _latest: tuple[Any, Statistics] | None = field(default=None, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": None}

    @property
    def shots(self) -> int:
        """The number of shots."""
        return sum(measured.shots for measured in self.rounds)

    def correction(
        self, sums: PauliSums, duals: str, ratios: Ratios | None, calibration: Calibration | None
    ) -> Statistics:
        """Known minus measured values, to add to those that were read under `calibration`."""
        rounds = with_latest(self.rounds, calibration)
        key = sums, duals, ratios, [measured.detector for measured in rounds]
        if (latest := self._latest) is None or latest[0] != key:
            seen = self._measured(rounds, sums, duals, ratios) * -1.0
            assert seen.covariance is not None
            covariance = seen.covariance + np.diag(seen.variance - np.diag(seen.covariance))
            squares, axes = np.linalg.eigh(covariance)
            # The symmetric root, as it moves little when the calibration does.
            root = axes * np.sqrt(np.maximum(squares, 0)) @ axes.T
            correction = replace(
                seen,
                value=self.state.values(sums, ratios) + seen.value,
                variance=0 * seen.variance,
                covariance=0 * covariance,
                shifts={**seen.shifts, self: root},
            )
            self._latest = latest = key, correction
        return latest[1]

    @staticmethod
    def _measured(
        rounds: Sequence[Round], sums: PauliSums, duals: str, ratios: Ratios | None
    ) -> Statistics:
        if ratios is None:
            require_few(sums)
            return estimate_rounds(rounds, sums, duals, covariance=True)[len(rounds) - 1]
        projected = ratios.history(rounds)[len(rounds) - 1]
        ratios.require_defined(projected)
        return projected.statistics


def require_few(sums: PauliSums) -> None:
    """Refuse more observables than a reference can keep the covariances of."""
    limit = limits.COVARIANCE_OBSERVABLES
    limits.require(len(sums), limit, "observables with a reference", "Ask for fewer at a time.")
