"""The options of a POVM device, checked once."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from ..calibration.calibration import Calibration
from ..calibration.options import CalibrationPlan
from ..checks import require_choice, require_count
from ..design.options import Adapt
from ..estimation.cross_fitting import DUALS
from ..mitigation.options import Mitigation
from ..povms.choice import listed_families
from ..povms.povm import POVM
from ..povms.projective import Projective

ONLY_PAULI_BASES = (
    "The backend has only Clifford gates, so it can measure only in the bases X, Y and Z. "
    'Leave out family=, and the optimiser "gradient".'
)


@dataclass(frozen=True, kw_only=True)
class Options:
    """docs/options.md explains each."""

    family: Any = "projective"
    adapt: bool | Adapt = True
    duals: str = "learned"
    calibrate: Any = "auto"
    shots_per_setting: Any = "auto"
    circuits: int | None = None
    symmetries: Any = None
    reference: Any = False
    seed: Any = "global"

    def __post_init__(self) -> None:
        listed_families(self.family)
        if not isinstance(self.adapt, bool | Adapt):
            raise ValueError(f"adapt must be True, False or an Adapt object, got {self.adapt!r}.")
        require_choice("duals", self.duals, DUALS)
        self.calibration_source(noiseless=False)
        if self.shots_per_setting != "auto":
            require_count('shots_per_setting, unless "auto",', self.shots_per_setting, least=1)
        if self.circuits is not None:
            require_count("circuits, unless None,", self.circuits, least=1)
        self.mitigation  # noqa: B018 (it checks them, and copies what may change later)

    @cached_property
    def mitigation(self) -> Mitigation:
        """What `symmetries` and `reference` ask for."""
        return Mitigation(self.symmetries, self.reference)

    @property
    def adaptation(self) -> Adapt | None:
        """The details of `adapt`; None if it is off."""
        return (Adapt() if self.adapt is True else self.adapt) or None

    @property
    def repeats(self) -> int | None:
        """`shots_per_setting` as a number; None if it is left to the engine."""
        return None if self.shots_per_setting == "auto" else int(self.shots_per_setting)

    def in_pauli_bases(self) -> "Options":
        """The same without tilts, for a backend that has only Clifford gates."""
        adapt = self.adaptation
        stages = POVM.starting([Projective(), *listed_families(self.family)]).stages
        if len({stage.key for stage in stages}) > 1 or (adapt and adapt.optimiser == "gradient"):
            raise ValueError(ONLY_PAULI_BASES)
        if adapt and adapt.optimiser == "auto":
            return replace(self, adapt=replace(adapt, optimiser="mixture"))
        return self

    def calibration_source(self, noiseless: bool) -> CalibrationPlan | Calibration | None:
        """What `calibrate` means on a device that is, or may not be, noiseless."""
        choice = self.calibrate
        if isinstance(choice, Calibration | CalibrationPlan):
            return choice
        if isinstance(choice, bool):
            return CalibrationPlan() if choice else None
        if isinstance(choice, str) and choice == "auto":
            return None if noiseless else CalibrationPlan()
        if not hasattr(choice, "__index__"):
            raise ValueError(
                'calibrate must be "auto", True, False, a number of shots, a CalibrationPlan or '
                f"a Calibration, got {choice!r}."
            )
        return CalibrationPlan(shots=choice)


OPTION_NAMES = tuple(option.name for option in fields(Options))
