"""The end of a search, as the user sees it."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..records.result import UNRELIABLE


class Iterate(NamedTuple):
    """Where the search stood after `shots` shots, as in `Minimum`.

    `value` and `stderr` are the rough energy of the point before, from which it moved to `x`.
    """

    shots: int
    x: Any
    excess: float
    value: float
    stderr: float


@dataclass(frozen=True, eq=False, repr=False)
class Minimum:
    """The parameters that `povm.minimize` found, and their energy.

    Attributes:
        x: in the shape of `x0`.
        value, stderr: the energy at `x`, from shots that had no part in choosing it.
        converged: whether `excess` is within `tolerance`; False if the cap came first.
        excess: nine times in ten or more, the energy at `x` is within this of the local minimum.
        flat: the number of directions without a clear curvature, in which `excess` looks only
            0.75 radians far.
        shots: those of the search.
        final_shots: those of `value`.
        calibration_shots, reference_shots: spent besides, and not counted against the cap.
        reliable: False if the final shots cannot support `stderr`.
        history: the state after each step.
        record: the `Record` of the final shots, if they are one circuit's and not a checkpoint's.
    """

    x: Any
    value: float
    stderr: float
    converged: bool
    excess: float
    flat: int
    tolerance: float
    shots: int
    final_shots: int
    calibration_shots: int
    reference_shots: int
    reliable: bool
    history: tuple[Iterate, ...]
    record: Any = None

    def __repr__(self) -> str:
        digits = min(max(1 - math.floor(math.log10(self.stderr or 1e-5)), 0), 15)
        steps = f"{len(self.history)} step{'s' * (len(self.history) > 1)}"
        spent = [f"{self.shots:,} shots in {steps}", f"{self.final_shots:,} for the final energy"]
        for name in ("calibration", "reference"):
            if shots := getattr(self, f"{name}_shots"):
                spent.append(f"{shots:,} {name} shots")
        headline = f"{self.value:.{digits}f} ± {self.stderr:.{digits}f} ({', '.join(spent)})"
        return "\n  ".join([headline, self.verdict, *[UNRELIABLE] * (not self.reliable)])

    @property
    def verdict(self) -> str:
        """Whether it converged, in words."""
        if self.converged:
            plateau = (
                f" But the energy is flat in {self.flat} direction{'s' * (self.flat > 1)}. Unless "
                "parameters are redundant, it may fall further far from here: try another start."
            )
            within = f"Converged: likely within {self.tolerance:g} of the local minimum."
            return within + plateau * bool(self.flat)
        return (
            f"Not converged: the cap on shots came first. The energy may be {self.excess:.2g} or "
            f"more above the local minimum, and the tolerance is {self.tolerance:g}."
        )
