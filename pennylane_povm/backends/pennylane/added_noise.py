"""Noticing that a device's transforms, such as `qml.add_noise`, have begun to add other noise.

A noise function may read any Python variable, so only running it again can tell.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .queuing import unrecorded


class AddedNoise:
    """Keeps one example of each gate on each wire, with what the device made of it."""

    def __init__(self, device: Any) -> None:
        self._device = device
        self._seen: set[Hashable] = set()
        self._examples: dict[QuantumScript, Hashable] = {}
        self._changes = 0

    def watch(self, operations: Sequence[Operator], measurements: Sequence[Any]) -> None:
        """Note the present noise of those gates and measurements that are new."""
        if not hasattr(self._device, "original_device"):  # it has no transforms
            return
        new = {(op.name, op.wires): op for op in operations}
        new = {kind: op for kind, op in new.items() if kind not in self._seen}
        readout = tuple(measurement.wires for measurement in measurements)
        if new or readout not in self._seen:
            example = QuantumScript(new.values(), measurements, shots=1)
            # Noise that is drawn at random would seem to change in every call.
            if (noisy := self._noisy(example)) == self._noisy(example):
                self._examples[example] = noisy
            self._seen |= {*new, readout}

    def changes(self) -> int:
        """How often the noise has been found changed."""
        present = {example: self._noisy(example) for example in self._examples}
        self._changes += present != self._examples
        self._examples = present
        return self._changes

    def _noisy(self, example: QuantumScript) -> Hashable:
        with unrecorded():
            tapes, _ = self._device.preprocess()[0]([example])
        return tuple(
            (op.name, op.wires, repr(op.hyperparameters), *map(_bytes, op.data))
            for tape in tapes
            for op in tape.operations
        )


def _bytes(parameter: Any) -> bytes:
    return np.asarray(qml.math.unwrap([parameter])[0]).tobytes()
