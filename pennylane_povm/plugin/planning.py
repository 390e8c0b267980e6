"""`povm.plan`: what a QNode would cost, without spending it."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import pennylane as qml

from ..core.engine.plan import Plan
from .qnodes import povm_device, read_call


def plan(qnode: qml.QNode) -> Callable[..., Plan]:
    """A function like the QNode that returns the `Plan` of its next call, and sends nothing."""
    device = povm_device(qnode, "plan")

    @wraps(qnode.func)
    def planning(*args: Any, **kwargs: Any) -> Plan:
        call = read_call(qnode, args, kwargs)
        if not all(tape.shots for tape in call.tapes):
            raise ValueError("povm.plan needs shots: use qml.set_shots.")
        return device.batch(call.tapes, call.config).forecast()

    return planning
