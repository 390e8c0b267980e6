"""`povm.calibrate`: a calibration on its own."""

from collections.abc import Hashable, Sequence
from functools import wraps
from typing import Any

import pennylane as qml

from ..backends.pennylane.queuing import unrecorded
from ..core.calibration.calibration import Calibration
from ..core.calibration.options import CalibrationPlan
from ..core.engine.schedule import Schedule
from ..core.paulis.circuit import Circuit
from .circuit import PennyLaneCircuit
from .device import POVMDevice, with_povm
from .measurement import observables_of
from .problems import problems_of
from .qnodes import povm_device, read_call
from .tracking import shot_entries, track


def calibrate(
    target: Any,
    *,
    shots: int = 50_000,
    method: str = "model",
    qubits: Sequence[Hashable] | None = None,
    gate_noise: Any = 0.0,
) -> Any:
    """Measure a device's readout errors now, to inspect them or to reuse them with `calibrate=`.

    On a Qiskit backend, routing decides on which qubits a circuit ends. Pass the QNode there, so
    that the right qubits are calibrated.

    Args:
        target: a device, or a QNode on a POVM device.
        shots: for each tomography, of all qubits in parallel.
        method: "model", "tomography", "both" or "auto", as in `CalibrationPlan`.
        qubits: for a device, the wires or physical qubits; by default where its wires start.
        gate_noise: the known noise of single-qubit gates, as in `CalibrationPlan`.

    Returns:
        For a device, a `Calibration`. For a QNode, a function with its arguments that returns one.

    Raises:
        TypeError: if `target` is neither a device nor a QNode.
        ValueError: if an option has a bad value, if there are no distinct qubits to calibrate, or
            if `qubits` is given with a QNode.

    Example:
        >>> noisy = qml.device("default.mixed", wires=1, readout_prob=0.1, seed=1)
        >>> povm.calibrate(noisy, shots=20_000)[0].errors.round(1)
        array([[0.1, 0.1]])
    """
    plan = CalibrationPlan(shots=shots, method=method, gate_noise=gate_noise)
    if isinstance(target, qml.QNode):
        device = povm_device(target, "calibrate")
        if qubits is not None:
            raise ValueError("A QNode's circuit decides its qubits: pass a device with qubits=.")

        @wraps(target.func)
        def calibrating(*args: Any, **kwargs: Any) -> Calibration:
            call = read_call(target, args, kwargs)
            if (tape := next(filter(observables_of, call.tapes), None)) is None:
                raise ValueError("The QNode's transforms leave no expectation value to measure.")
            [problem, *_] = problems_of(tape, device, call.config, Schedule)
            return _calibrate(device, plan, problem.circuit, None)

        return calibrating

    device = target if isinstance(target, POVMDevice) else with_povm(target)
    wires = tuple((device.wires or ()) if qubits is None else qubits)
    if not wires or len(set(wires)) < len(wires):
        raise ValueError(f"Calibration needs distinct qubits, or a device with wires, got {wires}.")
    return _calibrate(device, plan, PennyLaneCircuit([], wires), None if qubits is None else wires)


def _calibrate(
    device: POVMDevice, plan: CalibrationPlan, circuit: Circuit, qubits: Any
) -> Calibration:
    with device.engine.lock, unrecorded():
        calibration = device.engine.calibrate(plan, circuit, qubits)
        work = device.engine.latest.charges[0]
        track(device.tracker, batches=1)
        track(device.tracker, executions=work.circuits, **shot_entries(work))
    return calibration
