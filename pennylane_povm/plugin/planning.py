"""`povm.plan`: what a QNode would cost, without spending it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import pennylane as qml

from . import observables
from .qnodes import povm_device, read_call


@dataclass(frozen=True)
class Plan:
    """The cost of one call, with all that goes straight to the inner device."""

    jobs: int
    circuits: int  # each setting of each PUB or tape
    shots: int
    calibration_shots: int  # besides `shots`
    rounds: int
    qubits: tuple[Any, ...]  # where the first circuit's wires are read, in the device's order
    seconds: float  # the time that IBM would bill; 0 on devices that are not Qiskit's
    reference_shots: int = 0  # besides `shots`
    symmetries: tuple[tuple[Any, float], ...] = ()  # that the first circuit is projected onto


def plan(qnode: qml.QNode) -> Callable[..., Plan]:
    """A function like the QNode that returns the `Plan` of its next call, and sends nothing."""
    device = povm_device(qnode, "plan")

    @wraps(qnode.func)
    def planning(*args: Any, **kwargs: Any) -> Plan:
        call = read_call(qnode, args, kwargs)
        if not all(tape.shots for tape in call.tapes):
            raise ValueError("povm.plan needs shots: use qml.set_shots.")
        batch = device.prepare(call.tapes, call.config)
        work, calibration, rounds = batch.forecast()
        task, reference = next(iter(batch.tasks.values()), None), batch.reference_shots
        qubits = tuple(site.qubit for site in task.placed.sites) if task else ()
        ratios = task and task.mitigation.ratios
        counts = work.jobs, work.circuits, work.shots - calibration - reference, calibration, rounds
        symmetries = ratios.projection.sector.symmetries(observables) if ratios else ()
        return Plan(*counts, qubits, work.seconds, reference, symmetries)

    return planning
