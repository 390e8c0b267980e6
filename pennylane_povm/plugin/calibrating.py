"""`povm.calibrate`: a calibration on its own."""

from collections.abc import Hashable, Sequence
from functools import wraps
from typing import Any

import pennylane as qml

from ..calibration.calibration import Calibration
from ..calibration.calibrator import CalibrationPlan, Calibrator
from ..checks import warn
from ..povms.choice import ancillas_for, families_for
from ..povms.detector import Site
from ..povms.family import Family
from ..povms.povm import POVM
from ..samplers.base import Journal, Placed
from .device import POVMDevice, with_povm
from .qnodes import povm_device, read_call
from .session import track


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
            task = device._task(read_call(target, args, kwargs).tapes[0])
            return _measure(device, task.placed, task.families, plan)

        return calibrating

    device = target if isinstance(target, POVMDevice) else with_povm(target)
    wires = tuple((device.wires or ()) if qubits is None else qubits)
    if not wires or len(set(wires)) < len(wires):
        raise ValueError(f"Calibration needs distinct qubits, or a device with wires, got {wires}.")
    families = families_for(device._session.options.family, wires, wires)
    ancillas = ancillas_for(families, wires)
    if qubits is None:
        return _measure(device, device._session.sampler.place([], wires, ancillas), families, plan)
    if None in ancillas.values():
        raise ValueError("With qubits=, name the ancillas too: family=Dilation(ancillas=...).")
    sites = tuple(Site(qubit, ancillas.get(qubit)) for qubit in wires)
    return _measure(device, Placed(sites, None), families, plan)


def _measure(
    device: POVMDevice, placed: Placed, families: Sequence[Family], plan: CalibrationPlan
) -> Calibration:
    session, journal = device._session, Journal()
    calibrator = Calibrator(plan, session.sampler.backend)
    stages = POVM.starting(families).stages
    probes = calibrator.probes(placed, stages, plan.shots or 0, 1.0, 0, session.rng)
    requests = [probe.request for probe in probes]
    device._start_execution()
    try:
        outcomes = session.sampler.run(requests, session.rng, journal)
    finally:
        session.job_ids += journal.ids
    work = session.sampler.workload(requests)
    track(device.tracker, work, work.shots, simulations=0)
    for finding in calibrator.absorb(probes, outcomes):
        warn(finding)
    assert calibrator.calibration is not None
    return calibrator.calibration
