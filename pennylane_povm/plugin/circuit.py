"""PennyLane's operations as a circuit that the core can reason about."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from hashlib import blake2b
from typing import Any, Self

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator

from ..backends.pennylane.queuing import unrecorded
from ..core.paulis.circuit import (
    MOST_PREPARED_WIRES,
    MOST_UNITARY_WIRES,
    Circuit,
    Gate,
    Opaque,
    Preparation,
    Rotation,
    Unitary,
)
from .angles import angles_of, with_angles
from .observables import to_pauli_sums
from .old_files import former_structure

Operations = Sequence[Operator]

_DIGITS = 10  # of a digest, as another machine may round the user's arithmetic otherwise
_IDLE = (Channel, qml.Barrier, qml.GlobalPhase, qml.Identity, qml.Snapshot, qml.WireCut)


class PennyLaneCircuit(Circuit):
    """The operations as written. The inner device's decomposition of them is made on demand.

    Args:
        decompose: gives that decomposition.
        sends_written: whether the sampler wants the operations as written instead.
    """

    def __init__(
        self,
        written: Operations,
        wires: Sequence[Hashable],
        decompose: Callable[[Operations], Operations] = list,
        sends_written: bool = True,
    ) -> None:
        self.wires, self._written = tuple(wires), written
        self._decompose, self._sends_written = decompose, sends_written
        self.operations = [op for op in written if not isinstance(op, qml.Snapshot | qml.Barrier)]
        self.structure = tuple(map(_structure, self.operations))
        self.parameters = _parameters(self.operations)

    @cached_property
    def digest(self) -> str:
        content = blake2b(repr((self.structure, self.wires)).encode(), digest_size=16)
        arrays = [array for op in self.operations for array in _all_numbers(op)]
        if arrays and all(array.dtype in (float, int, complex) for array in arrays):
            arrays = [np.concatenate(arrays, axis=None)]  # the same bytes, in one step
        for numbers in arrays:
            content.update(((numbers + 0j).round(_DIGITS) + 0).tobytes())
        return content.hexdigest()

    @property
    def native(self) -> list[Operator]:
        given = self._written if self._sends_written else self._decomposed
        with unrecorded():
            return [kept for op in given for kept in _sent(unfolded(op), self.wires)]

    @property
    def outline(self) -> Hashable:
        return tuple((op.name, op.wires) for op in self._decomposed)

    @cached_property
    def angles(self) -> np.ndarray:
        return angles_of(self.operations)

    @unrecorded()
    def at(self, angles: np.ndarray) -> Self:
        written = with_angles(self._written, angles)
        return type(self)(written, self.wires, self._decompose, self._sends_written)

    def gates(self) -> Iterator[Gate]:
        with unrecorded():
            return iter(described(self.operations, self.wires))

    @unrecorded()
    def state_vector(self) -> np.ndarray | None:
        gates = [op for op in self.operations if not _is_idle(op)]
        tape = qml.tape.QuantumScript(gates, [qml.state()])
        device = qml.device("default.qubit", wires=self.wires, seed=0)
        try:
            tapes, postprocess = device.preprocess_transforms()([tape])
        except (qml.exceptions.DeviceError, qml.exceptions.WireError):
            return None
        return np.asarray(postprocess(device.execute(tapes))[0])

    @property
    def has_channels(self) -> bool:
        return any(isinstance(op, Channel) for op in self.operations)

    @property
    def was_overwritten(self) -> bool:
        return not np.array_equal(_parameters(self.operations), self.parameters)

    @cached_property
    def _decomposed(self) -> Operations:
        return self._decompose(self._written)

    def former_description(self) -> tuple[Any, Any]:
        return self.operations, former_structure(self.operations)


def described(operations: Operations, wires: Sequence[Hashable]) -> list[Gate]:
    """The operations as the core's gates, without noise."""
    return [_gate(op, wires) for op in _elementary(operations)]


def unfolded(op: Operator) -> Operator:
    """A barrier or snapshot in place of its adjoint, which folding makes."""
    base = op.base if isinstance(op, qml.ops.Adjoint) else None
    return base if isinstance(base, qml.Barrier | qml.Snapshot) else op


def dense(numbers: Any) -> np.ndarray:
    """One of a gate's parameters as an array, even if it is a sparse matrix."""
    return numbers.toarray() if hasattr(numbers, "toarray") else np.asarray(numbers)


def _sent(op: Operator, wires: Sequence[Hashable]) -> list[Operator]:
    """The operation; but no snapshot, and a barrier spares the wires that are not measured."""
    if not isinstance(op, qml.Barrier) or not op.wires:
        return [] if isinstance(op, qml.Snapshot) else [op]
    busy = [wire for wire in op.wires if wire in wires]
    return [qml.Barrier(busy, only_visual=op.only_visual)] if busy else []


def _parameters(operations: Operations) -> np.ndarray:
    parameters = [np.zeros(0)]
    for op in operations:
        own = [dense(numbers).ravel() for numbers in op.data]
        if not all(np.isfinite(numbers).all() for numbers in own):
            raise ValueError(f"A parameter of {op.name} is NaN or infinite: {op}.")
        parameters += own
    return np.concatenate(parameters)


def _settings(op: Operator) -> list[Any]:
    """What defines the gate besides its wires and parameters: operators within it, for one."""
    return [*op.hyperparameters.values(), *getattr(op, "operands", ())]


def _structure(part: Any) -> Hashable:
    if isinstance(part, list | tuple):
        return tuple(map(_structure, part))
    if not isinstance(part, Operator):
        return getattr(part, "__qualname__", None) or repr(part)  # a function prints its address
    shapes = tuple(map(np.shape, part.data))
    return part.name, part.wires.labels, shapes, _structure(_settings(part))


def _all_numbers(part: Any) -> Iterator[np.ndarray]:
    """The parameters, and those of the operators and arrays among the settings."""
    if isinstance(part, np.ndarray) and part.dtype.kind in "biufc":
        yield part
    elif isinstance(part, list | tuple):
        yield from (numbers for item in part for numbers in _all_numbers(item))
    elif isinstance(part, Operator) and not _is_zero_evolution(part):
        is_plain = all(type(number) in (float, np.float64, np.ndarray) for number in part.data)
        yield from map(dense, part.data if is_plain else qml.math.unwrap(part.data))
        yield from _all_numbers(_settings(part))


def _is_zero_evolution(op: Operator) -> bool:
    """Its Hamiltonian's coefficients may be variables, and then make no difference."""
    return isinstance(op, qml.ops.Exp) and op.coeff == 0


def _is_idle(op: Operator) -> bool:
    """Whether it is noise, or does nothing."""
    return _is_idle(op.base) if isinstance(op, qml.ops.Adjoint) else isinstance(op, _IDLE)


def _is_small(op: Operator) -> bool:
    return 0 < len(op.wires) <= MOST_UNITARY_WIRES and op.has_matrix


def _prepares_vector(op: Operator) -> bool:
    return isinstance(op, qml.StatePrep | qml.MottonenStatePreparation)


def _elementary(operations: Operations) -> Iterator[Operator]:
    for op in operations:
        if _is_idle(op) or _is_zero_evolution(op):
            continue
        if isinstance(op, qml.ops.Exp) or _prepares_vector(op) or _is_small(op):
            yield op
        else:
            yield from _elementary(op.decomposition()) if op.has_decomposition else [op]


def _gate(op: Operator, wires: Sequence[Hashable]) -> Gate:
    if not all(wire in wires for wire in op.wires):  # a decomposition's own work wires
        return Opaque(list(range(len(wires))))
    columns = list(map(wires.index, op.wires))
    if _prepares_vector(op) and len(columns) <= MOST_PREPARED_WIRES:
        return Preparation(columns, dense(op.data[0]).ravel())
    if _is_small(op):
        return Unitary(columns, np.asarray(op.matrix(), complex))
    if isinstance(op, qml.ops.Exp) and op.base.pauli_rep is not None:
        terms = to_pauli_sums([op.base], wires)
        return Rotation(columns, terms.letters, np.real(1j * op.coeff) * terms.coefficients)
    return Opaque(columns)
