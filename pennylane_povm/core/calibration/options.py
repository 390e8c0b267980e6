"""The user's choices of how a device calibrates itself."""

from dataclasses import dataclass
from typing import Any

from ..checks import require_choice, require_count, require_number
from .model import gate_channel

LEAST_SHOTS = 200  # of a tomography whose size the user sets: a dilation's needs 192


@dataclass(frozen=True, kw_only=True)
class CalibrationPlan:
    """How a device calibrates itself. Pass it as `calibrate=`.

    Args:
        shots: for each tomography, of all qubits in parallel. By default it grows with the shots
            that it serves, as far as that lowers the error more than measuring would.
        method: "model" measures the parts of a detector model once, and predicts any POVM from
            it. "tomography" measures each POVM as implemented, again whenever it changes. "both"
            steers by the model and estimates by tomography, as the paper does. "auto" takes
            "model" for wires without an ancilla and "tomography" for the others.
        interleave: calibrate anew in every evaluation, spread over its rounds, against drift.
        max_age: the seconds after which a calibration is measured again.
        gate_noise: the noise after each single-qubit rotation, as a depolarising strength or a
            Pauli transfer matrix. With the default, the fitted parts absorb it.

    Raises:
        ValueError: if an argument is out of range, such as fewer than 200 shots.

    Example:
        >>> against_drift = povm.CalibrationPlan(interleave=True)
        >>> dev = qml.device("povm.qubit", wires=2, device="default.mixed", calibrate=against_drift)
    """

    shots: int | None = None
    method: str = "auto"
    interleave: bool = False
    max_age: float = 3600.0
    gate_noise: Any = 0.0

    def __post_init__(self) -> None:
        if self.shots is not None:
            require_count("Calibration shots", self.shots, least=LEAST_SHOTS)
        require_choice("method", self.method, ("auto", "model", "tomography", "both"))
        require_number("max_age", self.max_age, above=0)
        gate_channel(self.gate_noise)
