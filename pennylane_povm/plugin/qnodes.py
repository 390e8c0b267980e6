"""Reading a QNode as `qml.specs` does: its device, its tapes and the shape of its output."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript

from .device import POVMDevice, warn_of_misplaced_noise
from .measurement import observable_of


@dataclass(frozen=True)
class Call:
    """One call of a QNode, before anything is measured."""

    tapes: Sequence[QuantumScript]  # one for each broadcast entry
    broadcast: bool
    structure: Any

    def shaped(self, per_measurement: Sequence[Any]) -> Any:
        """One item for each measurement, in the structure that the quantum function returns."""
        return qml.pytrees.unflatten(per_measurement, self.structure)


def povm_device(qnode: Any, caller: str) -> POVMDevice:
    """The QNode's device, which must be a POVM device."""
    if not isinstance(qnode, qml.QNode):
        raise TypeError(f"povm.{caller} needs a QNode, got {qnode!r}.")
    if not isinstance(qnode.device, POVMDevice):
        raise ValueError(
            f"povm.{caller} needs a QNode on a POVM device, not on {qnode.device.name}. Use "
            'qml.device("povm.qubit", ...), or wrap it with povm.with_povm(qnode).'
        )
    warn_of_misplaced_noise(qnode)
    return qnode.device


def read_call(qnode: qml.QNode, args: Sequence[Any], kwargs: dict[str, Any]) -> Call:
    """Build the QNode's tape and apply its transforms."""
    outputs = []

    def recording(*args: Any, **kwargs: Any) -> Any:
        outputs.append(qnode.func(*args, **kwargs))
        return outputs[-1]

    spy = copy.copy(qnode)
    spy.func = recording
    original = spy.construct(args, kwargs)
    tapes, postprocess = qnode.compile_pipeline([original])
    count = len(original.measurements)
    if (
        len(tapes) != 1
        or len(tapes[0].measurements) != count
        or not _only_unpacks(postprocess, count)
    ):
        raise ValueError(
            "The QNode has a transform that splits the circuit or changes its results, which would "
            "leave the error bars wrong. Remove it, or call the QNode for the value alone."
        )
    [tape], _ = qml.transforms.convert_to_numpy_parameters(tapes[0])
    leaves, structure = qml.pytrees.flatten(
        outputs[0], is_leaf=lambda item: isinstance(item, MeasurementProcess)
    )
    if len(leaves) != count:  # an array of measurements, for instance
        _, structure = qml.pytrees.flatten((0,) * count)
    if all(observable_of(measurement) is None for measurement in tape.measurements):
        raise ValueError(f"The QNode returns no expectation value, only {tape.measurements}.")
    if tape.batch_size is None:
        return Call([tape], False, structure)
    return Call(qml.transforms.broadcast_expand(tape)[0], True, structure)


def _only_unpacks(postprocess: Callable[[Any], Any], count: int) -> bool:
    marker = object() if count == 1 else tuple(object() for _ in range(count))
    try:
        return bool(postprocess((marker,))[0] == marker)
    except (TypeError, ValueError, AttributeError, IndexError):
        return False
