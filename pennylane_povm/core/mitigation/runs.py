"""A run whose designs, calibration and stopping all serve the projected values."""

from dataclasses import dataclass, field
from typing import Any, cast

from ..design.design import Design, Outlook
from ..design.planner import Planner
from ..engine.loop import Run
from ..estimation.statistics import Statistics
from ..paulis.sums import PauliSums
from .projected import Ratios


@dataclass
class ProjectedRun(Run):
    """`sums` are still the observables as they were asked for.

    Attributes:
        further: observables that the design should serve as well, unprojected.
        must_be_defined: whether to stop as soon as a sector proves empty.
    """

    ratios: Ratios = field(kw_only=True)
    further: PauliSums | None = field(kw_only=True)
    must_be_defined: bool = field(kw_only=True)

    def __post_init__(self) -> None:
        self.planner = cast(Planner, _Recentring(self.planner, self.ratios, self.further))
        super().__post_init__()
        if self.must_be_defined:
            self.on_round.append(self._refuse_empty)

    def statistics(self, circuit: int = 0) -> list[Statistics]:
        return [each.statistics for each in self.ratios.history(self.rounds[circuit]).values()]

    def _part(self, circuit: int, index: int) -> Statistics:
        return self.ratios.last_round(self.rounds[circuit][: index + 1])

    def _refuse_empty(self) -> None:
        for rounds in filter(None, self.rounds):
            if (latest := self.ratios.history(rounds)[len(rounds) - 1]).is_empty:
                self.ratios.require_defined(latest)


class _Recentring:
    """A planner that designs for P (O − c) P, with c from the rounds that it learns from."""

    def __init__(self, planner: Planner, ratios: Ratios, further: PauliSums | None) -> None:
        self._planner, self._ratios, self._further = planner, ratios, further

    def __getattr__(self, name: str) -> Any:
        return getattr(self._planner, name)

    def propose(self, outlook: Outlook) -> Design:
        if not outlook.history:
            return self._planner.propose(outlook)
        centres = self._ratios.centres(outlook.history)
        targets = self._ratios.projection.targets(centres, self._further)
        return self._planner.reweighted(targets.coefficients).propose(outlook)
