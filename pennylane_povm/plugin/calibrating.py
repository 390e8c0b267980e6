"""`povm.calibrate`: a calibration on its own."""

from collections.abc import Hashable, Sequence
from functools import wraps
from typing import Any

import pennylane as qml

from ..core.calibration.calibration import Calibration
from ..core.calibration.calibrator import CalibrationPlan
from .device import POVMDevice, with_povm
from .qnodes import povm_device, read_call


def calibrate(
    target: Any,
    *,
    shots: int = 50_000,
    method: str = "model",
    qubits: Sequence[Hashable] | None = None,
    gate_noise: Any = 0.0,
) -> Any:
    """Calibrate a device now, or return a function like a QNode that calibrates its qubits.

    Routing decides where a circuit ends on a Qiskit backend, so pass the QNode there.

    Args:
        target: a device, or a QNode on a POVM device.
        qubits: for a device, the wires or physical qubits; by default where its wires start.
        shots, method, gate_noise: as in `CalibrationPlan`.
    """
    plan = CalibrationPlan(shots=shots, method=method, gate_noise=gate_noise)
    if isinstance(target, qml.QNode):
        device = povm_device(target, "calibrate")
        if qubits is not None:
            raise ValueError("A QNode's circuit decides its qubits: pass a device with qubits=.")

        @wraps(target.func)
        def calibrating(*args: Any, **kwargs: Any) -> Calibration:
            return device.calibrate(plan, read_call(target, args, kwargs).first_estimated)

        return calibrating

    device = target if isinstance(target, POVMDevice) else with_povm(target)
    return device.calibrate(plan, qubits=qubits)
