"""Mitigated estimates from a record, and what their results show."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checks import warn
from ..estimation.cross_fitting import Executor, estimate_rounds
from ..estimation.rounds import Round
from ..estimation.splitting import UncoveredError
from ..mitigation.options import Mitigation
from ..mitigation.origin import Origin
from ..mitigation.projected import Ratios
from ..mitigation.projection import Projection
from ..mitigation.sector import NONE_FOUND, Sector
from ..paulis.notation import notation_of
from ..paulis.sums import PauliSums
from .result import Result


def choose_ratios(
    symmetries: Any,
    sums: PauliSums,
    wires: Sequence[Hashable],
    origin: Origin,
    duals: str,
    executor: Executor | None,
) -> Ratios | None:
    """What projects a record's estimates; None if there is nothing to project onto."""
    symmetries = Mitigation(symmetries).symmetries
    if not isinstance(symmetries, str):
        sector = Sector.given(symmetries, wires) if symmetries else None
    elif (conserved := origin.proof.conserved) is None:
        raise ValueError(
            'symmetries="auto" needs the circuit, which this record does not know. Name them, as '
            "in symmetries=[(qml.Z(0) @ qml.Z(2), -1)]."
        )
    elif not (sector := Sector.shared(conserved, sums, wires)):
        warn(NONE_FOUND)
    return Ratios(Projection(sector, sums), duals, executor) if sector else None


def unmitigated_values(rounds: Sequence[Round], sums: PauliSums, duals: str) -> np.ndarray:
    """The plain estimates; NaN if the settings serve the projected observables alone."""
    try:
        history = estimate_rounds(rounds, sums, duals)
    except UncoveredError:
        return np.full(len(sums), np.nan)
    return history[max(history)].value


@dataclass(frozen=True, eq=False)
class Effects:
    """What mitigation did to some values."""

    unmitigated: np.ndarray
    corrections: np.ndarray | None  # by a reference
    ratios: Ratios | None
    kept: float | None

    def shown_in(self, result: Result, index: int) -> Result:
        """The result of one of the values, with all this."""
        return replace(
            result,
            unmitigated=float(self.unmitigated[index]),
            correction=None if self.corrections is None else float(self.corrections[index]),
            kept=self.kept,
            symmetries=self.ratios.projection.sector.symmetries(notation_of(result.observable))
            if self.ratios
            else (),
        )
