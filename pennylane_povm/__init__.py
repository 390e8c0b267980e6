"""Adaptive informationally complete measurements for PennyLane.

Swap the device string for "povm.qubit", or wrap a device or QNode with `with_povm`.
"""

from . import plotting
from .adaptation.options import Adapt
from .calibration.calibration import Calibration
from .calibration.calibrator import CalibrationPlan
from .checks import POVMWarning
from .optimisation.minimize import minimize
from .optimisation.minimum import Minimum
from .plugin.calibrating import calibrate
from .plugin.device import with_povm
from .plugin.estimate import estimate
from .plugin.measurement import expval
from .plugin.planning import plan
from .povms.dilation import Dilation
from .povms.projective import Projective
from .records.record import Record
from .records.result import Result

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
