"""Subtracting the error that the same gates make on a state whose values are known.

The method is from Lolur et al., "Reference-state error mitigation".
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import limits
from ..cache import Cache
from ..calibration.calibration import Calibration, with_latest
from ..estimation.estimator import Estimator, Report, Wrapper
from ..estimation.rounds import Round
from ..estimation.statistics import Statistics
from ..paulis.algebra import applied
from ..paulis.circuit import Circuit
from ..paulis.clifford import stabilisers_after
from ..paulis.stabilisers import Stabilisers
from ..paulis.sums import PauliSums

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

    def means(self, sums: PauliSums) -> np.ndarray:
        """The exact values of the observables."""
        if isinstance(form := self.form, Stabilisers):
            means = form.expectations(sums.letters)
        else:
            means = np.array([np.vdot(form, applied(own, form)).real for own in sums.letters])
        return sums.constants + np.bincount(sums.owners, sums.coefficients * means, len(sums))


@dataclass(frozen=True, eq=False)
class Reference:
    """The measurement of a known state. Its sampling error is shared by all that use it."""

    state: KnownState
    rounds: Sequence[Round]
    _latest: Cache[Statistics] = field(default_factory=lambda: Cache(1), init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Reference, (self.state, self.rounds)

    @property
    def shots(self) -> int:
        """The number of shots."""
        return sum(measured.shots for measured in self.rounds)

    def correction(self, estimator: Estimator, calibration: Calibration | None) -> Statistics:
        """Known minus measured values, to add to those that were read under `calibration`."""
        rounds = with_latest(self.rounds, calibration)
        key: Any = estimator.key, *(measured.detector for measured in rounds)
        return self._latest.get(key, lambda: self._correction(estimator, rounds))

    def _correction(self, estimator: Estimator, rounds: Sequence[Round]) -> Statistics:
        require_few(estimator.sums)
        estimator.check(rounds, is_complete=True)
        seen = estimator.learning_from(()).joint(rounds) * -1.0
        assert seen.covariance is not None
        covariance = seen.covariance + np.diag(seen.variance - np.diag(seen.covariance))
        squares, axes = np.linalg.eigh(covariance)
        # The symmetric root, as it moves little when the calibration does.
        root = axes * np.sqrt(np.maximum(squares, 0)) @ axes.T
        return replace(
            seen,
            value=estimator.exact(self.state.means) + seen.value,
            variance=0 * seen.variance,
            covariance=0 * covariance,
            shifts={**seen.shifts, self: root},
        )


class Corrected(Wrapper):
    """Subtracts the error that the inner estimator makes on a reference."""

    def __init__(self, inner: Estimator, reference: Reference) -> None:
        super().__init__(inner)
        self._reference = reference

    @property
    def uncorrected(self) -> Estimator:
        return self.inner

    def history(self, rounds: Sequence[Round]) -> dict[int, Statistics]:
        correction = self._correction(rounds)
        return {index: each + correction for index, each in self.inner.history(rounds).items()}

    def joint(self, rounds: Sequence[Round]) -> Statistics:
        return self.inner.joint(rounds) + self._correction(rounds)

    def report(self, rounds: Sequence[Round]) -> Report:
        return replace(self.inner.report(rounds), correction=self._correction(rounds).value)

    def _correction(self, rounds: Sequence[Round]) -> Statistics:
        detector = rounds[-1].detector
        calibration = detector if isinstance(detector, Calibration) else None
        return self._reference.correction(self.inner, calibration)


def require_few(sums: PauliSums) -> None:
    """Refuse more observables than a reference can keep the covariances of."""
    limit = limits.COVARIANCE_OBSERVABLES
    limits.require(len(sums), limit, "observables with a reference", "Ask for fewer at a time.")
