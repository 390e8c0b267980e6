"""`povm.plan`: what a QNode would cost, without spending it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import pennylane as qml

from .qnodes import povm_device, read_call


@dataclass(frozen=True)
class Plan:
    """The cost of one call. `circuits` counts each setting of each PUB or tape."""

    jobs: int
    circuits: int
    shots: int
    calibration_shots: int
    rounds: int
    qubits: tuple[Any, ...]  # where the wires are read, in the device's order


def plan(qnode: qml.QNode) -> Callable[..., Plan]:
    """A function like the QNode that returns the `Plan` of its next call, and sends nothing."""
    device = povm_device(qnode, "plan")

    @wraps(qnode.func)
    def planning(*args: Any, **kwargs: Any) -> Plan:
        call = read_call(qnode, args, kwargs)
        shots = call.tapes[0].shots
        if not shots or shots.has_partitioned_shots:
            raise ValueError(f"povm.plan needs one number of shots, got {shots}.")
        tasks = [device._task(tape) for tape in call.tapes]
        work, calibration, rounds = device._session.make_run(tasks, shots.total_shots).forecast()
        qubits = tuple(site.qubit for site in tasks[0].placed.sites)
        return Plan(work.jobs, work.circuits, work.shots - calibration, calibration, rounds, qubits)

    return planning
