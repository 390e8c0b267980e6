"""An estimate as the user sees it."""

import math
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

UNRELIABLE = "Too few shots, or too rare outcomes, support this error bar. Measure more shots."


class Progress(NamedTuple):
    """The estimate from the first `shots` shots."""

    shots: int
    value: float
    stderr: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An expectation value with its error.

    Attributes:
        stderr: from sampling and calibration together; value ± 1.96 stderr is a 95% interval.
        calibration_stderr: the part of it that more measurement shots would not lower.
        shots: the measurement shots, shared with the evaluation's other expectation values.
        calibration_shots: the further shots that this evaluation spent on calibration.
        reliable: False if the data cannot support the error bar.
        converged: whether `precision=` was reached; None without a target.
        history: the estimate after each round.
        record: the `Record` of the data; None for an exact value, or one from several circuits.
        observable: what was estimated.
    """

    value: float
    stderr: float
    calibration_stderr: float = 0.0
    shots: int = 0
    calibration_shots: int = 0
    reliable: bool = True
    converged: bool | None = None
    history: tuple[Progress, ...] = ()
    record: Any = None
    observable: Any = None

    @property
    def rounds(self) -> int:
        """The number of rounds."""
        return len(self.history)

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        headline, details, cautions = self._summary()
        return "\n".join([f"{headline} ({', '.join(details)})", *(f"  {c}" for c in cautions)])

    def _repr_html_(self) -> str:
        headline, details, cautions = self._summary()
        notes = "".join(f"<br><em>{escape(caution)}</em>" for caution in cautions)
        return f"<p><strong>{headline}</strong><br><small>{' · '.join(details)}</small>{notes}</p>"

    def _summary(self) -> tuple[str, list[str], list[str]]:
        if not self.shots:
            return f"{self.value:.10g}", ["exact"], []
        digits = min(max(1 - math.floor(math.log10(self.stderr or 1e-5)), 0), 15)
        details = [f"{self.shots:,} shots", f"{self.rounds} round{'s' * (self.rounds > 1)}"]
        if self.calibration_shots:
            details.append(f"{self.calibration_shots:,} calibration shots")
        if self.calibration_stderr:
            details.append(f"± {self.calibration_stderr:.{digits}f} from calibration")
        cautions = [] if self.reliable else [UNRELIABLE]
        if self.converged is False:
            cautions.append("The precision was not reached within the shots allowed.")
        return f"{self.value:.{digits}f} ± {self.stderr:.{digits}f}", details, cautions
