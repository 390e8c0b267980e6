"""Adaptive informationally complete measurements for PennyLane.

Swap the device string for "povm.qubit", or wrap a device or QNode with `with_povm`.
"""

from . import plotting
from .core.calibration.calibration import Calibration
from .core.calibration.calibrator import CalibrationPlan
from .core.checks import POVMWarning
from .core.design.options import Adapt
from .core.paulis.notation import NOTATIONS
from .core.povms.dilation import Dilation
from .core.povms.projective import Projective
from .core.records.record import Record
from .core.records.result import Result
from .core.search.minimum import Minimum
from .plugin.calibrating import calibrate
from .plugin.device import with_povm
from .plugin.estimate import estimate
from .plugin.measurement import expval
from .plugin.minimize import minimize
from .plugin.planning import plan

__all__ = [
    "Adapt",
    "Calibration",
    "CalibrationPlan",
    "Dilation",
    "Minimum",
    "POVMWarning",
    "Projective",
    "Record",
    "Result",
    "calibrate",
    "estimate",
    "expval",
    "minimize",
    "plan",
    "plotting",
    "with_povm",
]


NOTATIONS["pennylane"] = "pennylane_povm.plugin.observables"
