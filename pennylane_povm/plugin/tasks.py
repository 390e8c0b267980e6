"""From a tape to a checked, placed circuit with its observables. No shot is spent here."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .. import limits
from ..estimation.paulis import PauliSums
from ..observables import to_pauli_sums, to_sentence
from ..povms.choice import MIXED, ancillas_for, families_for
from ..povms.family import Family
from ..samplers.base import Placed, Sampler, TooFewAncillasError
from .measurement import observable_of
from .options import Options

_NEAR = 0.3  # Euclidean distance of the circuits' parameters
_UNSUPPORTED = (qml.ops.MidMeasure, qml.ops.Conditional, qml.Projector)


@dataclass(frozen=True, eq=False)
class Circuit:
    """A circuit, with enough to tell whether another prepares nearly the same state."""

    operations: Sequence[Operator]
    structure: tuple[Hashable, ...]
    parameters: np.ndarray

    def is_near(self, other: "Circuit") -> bool:
        """Whether the gates are the same, and their parameters nearly so."""
        if self.structure != other.structure:
            return False
        return bool(np.linalg.norm(self.parameters - other.parameters) < _NEAR)


@dataclass(frozen=True, eq=False)
class Task:
    """The expectation values of one tape."""

    circuit: Circuit
    wires: tuple[Hashable, ...]
    families: tuple[Family, ...]
    placed: Placed
    observables: Sequence[Operator]
    sums: PauliSums
    targets: PauliSums  # what adaptation aims at: `sums` and any further observables

    @property
    def batch_key(self) -> Hashable:
        """Equal for tasks that can share a POVM."""
        return self.wires, self.families, self.placed.sites, self.sums


def make_task(
    tape: QuantumScript, sampler: Sampler, options: Options, register: Sequence[Hashable] | None
) -> Task:
    """Check a tape that has expectation values, for a device whose wires are `register`."""
    observables = [o for o in map(observable_of, tape.measurements) if o is not None]
    operations = [op for op in tape.operations if not isinstance(op, qml.Snapshot | qml.Barrier)]
    circuit = _describe(operations)
    extra = list(map(to_sentence, options.adaptation.targets if options.adaptation else ()))
    wires = _ordered([part.wires for part in (*operations, *observables, *extra)], register)
    limits.require(len(wires), limits.WIRES, "wires", "Measure fewer.")
    sums = to_pauli_sums(observables, wires)
    targets = to_pauli_sums([*observables, *extra], wires) if extra else sums

    families = families_for(options.family, wires, register or wires)
    try:
        placed = sampler.place(operations, wires, ancillas_for(families, wires))
    except TooFewAncillasError as shortage:
        if options.family != MIXED:
            raise
        served = {wire: "dilation" for wire in wires if wire not in shortage.wires}
        families = families_for(served, wires, wires)
        placed = sampler.place(operations, wires, ancillas_for(families, wires))
    return Task(circuit, wires, tuple(families), placed, observables, sums, targets)


def _ordered(groups: Sequence[Any], register: Sequence[Hashable] | None) -> tuple[Hashable, ...]:
    """The wires in use, in the device's order."""
    used = dict.fromkeys(wire for group in groups for wire in group)
    if register is None:
        numbered = all(isinstance(wire, int | np.integer) for wire in used)
        return tuple(sorted(used) if numbered else used) or (0,)
    if unknown := [wire for wire in used if wire not in register]:
        raise qml.exceptions.WireError(
            f"The circuit uses the wires {unknown}, but the device has only {list(register)}."
        )
    return tuple(wire for wire in register if wire in used) or (register[0],)


def _describe(operations: Sequence[Operator]) -> Circuit:
    structure, parameters = [], [np.zeros(0)]
    for operation in operations:
        if isinstance(operation, _UNSUPPORTED):
            raise ValueError(
                f"A POVM device cannot run {operation}: mid-circuit measurements and postselection "
                "are not supported. qml.defer_measurements removes the former."
            )
        data = [(d.toarray() if hasattr(d, "toarray") else np.asarray(d)) for d in operation.data]
        if not all(np.isfinite(d).all() for d in data):
            raise ValueError(f"A parameter of {operation.name} is NaN or infinite: {operation}.")
        parameters += [d.ravel() for d in data]
        shapes = tuple(d.shape for d in data)
        # A base operator prints its parameters, which are not structure.
        settings = repr(operation.hyperparameters) if not hasattr(operation, "base") else ""
        structure.append((operation.name, operation.wires.labels, shapes, settings))
    return Circuit(operations, tuple(structure), np.concatenate(parameters))
