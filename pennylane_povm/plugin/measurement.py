"""The `povm.expval` measurement process."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NoReturn

import pennylane as qml
from pennylane.measurements import MeasurementProcess, SampleMeasurement, StateMeasurement
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..backends.pennylane.internals import register_equality
from ..backends.pennylane.queuing import unrecorded


class POVMExpectation(SampleMeasurement, StateMeasurement):
    """An expectation value that only a wrapped device can measure.

    It keeps its observable outside `obs`: other devices would measure that in the ordinary way,
    without a word. So it must tell PennyLane itself how to hash, compare, map and flatten it.
    """

    def __init__(self, observable: Any = None, **rebuilt: Any) -> None:
        if rebuilt:
            raise TypeError(
                "A transform tried to rewrite povm.expval, whose observable it cannot see. "
                "Use qml.expval, which means the same on a POVM device."
            )
        self.observable = observable
        super().__init__(wires=observable.wires or None)

    def queue(self, context: Any = qml.QueuingManager) -> "POVMExpectation":
        context.remove(self.observable)
        context.append(self)
        return self

    def _flatten(self) -> tuple[tuple[Operator], None]:
        return (self.observable,), None

    @classmethod
    def _unflatten(cls, data: tuple[Operator], metadata: None) -> "POVMExpectation":
        return cls(*data)

    @property
    def hash(self) -> int:
        return hash((type(self).__name__, self.observable))

    @property
    def numeric_type(self) -> type:
        return float

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return ()

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> "POVMExpectation":
        with unrecorded():
            return type(self)(self.observable.map_wires(wire_map))

    def __repr__(self) -> str:
        return f"povm.expval({self.observable.label()})"

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise qml.exceptions.DeviceError(
            'povm.expval needs a POVM device. Use qml.device("povm.qubit", wires=..., device=...), '
            "or wrap yours with pennylane_povm.with_povm(dev)."
        )

    process_samples = process_counts = process_state = process_density_matrix = _refuse


@register_equality
def _equal(first: POVMExpectation, second: POVMExpectation, **options: Any) -> bool:
    return qml.equal(first.observable, second.observable, **options)


def expval(observable: Operator) -> MeasurementProcess:
    """Like `qml.expval`, but it fails with a clear error on a device that is not a POVM device.

    With trainable coefficients it is `qml.expval`, as PennyLane differentiates no other.

    Args:
        observable: a Hermitian PennyLane operator.

    Returns:
        The measurement, for a QNode to return.

    Raises:
        TypeError: if `observable` is not a PennyLane operator.

    Example:
        >>> dev = qml.device("povm.qubit", wires=1, seed=1)
        >>> circuit = qml.QNode(lambda: povm.expval(qml.Z(0)), dev, shots=1_000)
        >>> print(f"{circuit():.1f}")
        1.0
    """
    if not isinstance(observable, Operator):
        raise TypeError(f"povm.expval needs a PennyLane operator, got {observable!r}.")
    if any(qml.math.is_abstract(d) or qml.math.requires_grad(d) for d in observable.data):
        return qml.expval(observable)
    return POVMExpectation(observable)


def observable_of(measurement: MeasurementProcess) -> Operator | None:
    """The observable, if the POVM is to serve this measurement."""
    if isinstance(measurement, POVMExpectation):
        return measurement.observable
    return measurement.obs if isinstance(measurement, qml.measurements.ExpectationMP) else None


def observables_of(tape: QuantumScript) -> list[Operator]:
    """Those of all the tape's expectation values."""
    return [each for each in map(observable_of, tape.measurements) if each is not None]


def is_estimated(tape: QuantumScript, measurement: MeasurementProcess) -> bool:
    """Whether the POVM serves this measurement, rather than the inner device."""
    return bool(tape.shots) and observable_of(measurement) is not None


def nest(
    tape: QuantumScript, ours: Iterator[Any], others: Any, change: Callable[[Any], Any] | None
) -> Any:
    """A tape's result in PennyLane's nesting, from the POVM's values and the inner device's.

    `change` is applied to the result of each measurement that is no expectation value.
    """
    theirs = sum(not is_estimated(tape, measurement) for measurement in tape.measurements)
    if theirs == len(tape.measurements) and change is None:
        return others
    partitioned, copies = tape.shots.has_partitioned_shots, []
    for number in range(tape.shots.num_copies if partitioned else 1):
        rest = others[number] if partitioned and theirs else others
        rest, row = iter(rest if theirs > 1 else [rest]), []
        for measurement in tape.measurements:
            result = next(ours if is_estimated(tape, measurement) else rest)
            row.append(change(result) if change and observable_of(measurement) is None else result)
        copies.append(row[0] if len(row) == 1 else tuple(row))
    return tuple(copies) if partitioned else copies[0]


def with_plain_expvals(tape: QuantumScript) -> QuantumScript:
    """The tape with `qml.expval` in place of `povm.expval`, for PennyLane's own machinery."""
    if not any(isinstance(m, POVMExpectation) for m in tape.measurements):
        return tape
    with unrecorded():
        measurements = [
            qml.expval(m.observable) if isinstance(m, POVMExpectation) else m
            for m in tape.measurements
        ]
    # The observables that come to light bring parameters, which move those after them.
    owners = [m for m in measurements if m.obs is not None for _ in m.obs.data]
    gates = sum(len(operation.data) for operation in tape.operations)
    kept = {id(m) for m in tape.measurements}
    places = [*range(gates), *(gates + i for i, m in enumerate(owners) if id(m) in kept)]
    trainable = [places[index] for index in tape.trainable_params]
    return tape.copy(measurements=measurements, trainable_params=trainable)
