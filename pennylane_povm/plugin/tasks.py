"""From a tape to a checked, placed circuit with its observables. No shot is spent here."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..core import limits
from ..core.engine.options import Options
from ..core.engine.sampler import Sampler, TooFewAncillasError
from ..core.mitigation.origin import Proof
from ..core.mitigation.projected import Ratios
from ..core.paulis.angles import angles_of, fixed_angles
from ..core.paulis.conserved import Conserved, find_conserved
from ..core.paulis.observables import Conversions, to_sentence
from ..core.paulis.sums import PauliSums
from ..core.povms.choice import MIXED, ancillas_for, families_for
from ..core.povms.detector import Site
from ..core.povms.family import Family
from ..core.povms.request import Placed
from .measurement import observable_of
from .preprocessing import as_written


@dataclass(frozen=True, eq=False)
class Circuit:
    """A circuit as written, with enough to tell whether another prepares nearly the same state."""

    operations: Sequence[Operator]
    structure: tuple[Hashable, ...]
    parameters: np.ndarray


@dataclass(frozen=True, eq=False)
class Mitigation:
    """What is known of a circuit's symmetries, and how its values are to be projected."""

    proof: Proof
    ratios: Ratios | None = None  # None without a sector
    further: PauliSums | None = None  # `Adapt.targets`, which are not projected
    breaks_symmetry: bool = False  # or may: then shift rules do not hold for projected values
    weighted: bool = False  # the values are ⟨P O P⟩, as the quotient rule needs them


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
    mitigation: Mitigation

    @property
    def batch_key(self) -> Hashable:
        """Equal for tasks that can share a POVM."""
        return self.wires, self.families, self.placed.sites, self.sums, self.mitigation.ratios


def make_task(
    tape: QuantumScript,
    sampler: Sampler,
    options: Options,
    register: Sequence[Hashable] | None,
    conversions: Conversions,
) -> Task:
    """Check a preprocessed tape with expectation values, on a device with the wires `register`."""
    observables = [o for o in map(observable_of, tape.measurements) if o is not None]
    given = as_written(tape) if sampler.decomposes else tape.operations
    operations = [op for op in map(_unwrapped, given) if not isinstance(op, qml.Snapshot)]
    circuit = _describe(as_written(tape))
    extra = options.adaptation.targets if options.adaptation else ()
    gates = [
        op
        for op in map(_unwrapped, (*circuit.operations, *tape.operations))
        if not isinstance(op, qml.Barrier | qml.Snapshot)
    ]
    named = [to_sentence(operator) for operator, _ in options.named_symmetries]
    wires = ordered_wires([part.wires for part in (*gates, *observables, *extra, *named)], register)
    operations = [kept for op in operations for kept in _within(op, wires)]
    limits.require(len(wires), limits.WIRES, "wires", "Measure fewer.")
    sums = conversions.pauli_sums(observables, wires)
    targets = conversions.pauli_sums([*observables, *extra], wires) if extra else sums

    families = families_for(options.family, wires, register or wires)
    try:
        placed = sampler.place(operations, wires, ancillas_for(families, wires))
    except TooFewAncillasError as shortage:
        if options.family != MIXED:
            raise
        served = {wire: "dilation" for wire in wires if wire not in shortage.wires}
        families = families_for(served, wires, wires)
        placed = sampler.place(operations, wires, ancillas_for(families, wires))
    mitigation = Mitigation(Proof(partial(_conserved, circuit, wires)))
    return Task(circuit, wires, tuple(families), placed, observables, sums, targets, mitigation)


def place_idle(
    sampler: Sampler,
    options: Options,
    register: Sequence[Hashable] | None,
    qubits: Sequence[Hashable] | None,
) -> tuple[Placed, tuple[Family, ...]]:
    """No circuit at all, on these qubits or else where the wires start, and their families."""
    wires = tuple((register or ()) if qubits is None else qubits)
    if not wires or len(set(wires)) < len(wires):
        raise ValueError(f"Calibration needs distinct qubits, or a device with wires, got {wires}.")
    families = tuple(families_for(options.family, wires, wires))
    ancillas = ancillas_for(families, wires)
    if qubits is None:
        return sampler.place([], wires, ancillas), families
    if None in ancillas.values():
        raise ValueError("With qubits=, name the ancillas too: family=Dilation(ancillas=...).")
    return Placed(tuple(Site(qubit, ancillas.get(qubit)) for qubit in wires), None), families


def _unwrapped(operation: Operator) -> Operator:
    """A barrier or snapshot in place of its adjoint, which folding makes."""
    base = operation.base if isinstance(operation, qml.ops.Adjoint) else None
    return base if isinstance(base, qml.Barrier | qml.Snapshot) else operation


def _conserved(circuit: Circuit, wires: Sequence[Hashable]) -> Conserved | None:
    """What the circuit keeps; unknown if its arrays have been overwritten since it ran."""
    operations = circuit.operations
    if not np.array_equal(_describe(operations).parameters, circuit.parameters):
        return None
    return find_conserved(operations, fixed_angles(angles_of(operations)), wires)


def _within(operation: Operator, wires: Sequence[Hashable]) -> list[Operator]:
    """The operation; but a barrier spares idle wires, which are not worth measuring."""
    if not isinstance(operation, qml.Barrier) or not operation.wires:
        return [operation]
    busy = [wire for wire in operation.wires if wire in wires]
    return [qml.Barrier(busy, only_visual=operation.only_visual)] if busy else []


def ordered_wires(
    groups: Sequence[Any], register: Sequence[Hashable] | None
) -> tuple[Hashable, ...]:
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
    operations = [op for op in operations if not isinstance(op, qml.Snapshot | qml.Barrier)]
    structure, parameters = [], [np.zeros(0)]
    for operation in operations:
        data = [(d.toarray() if hasattr(d, "toarray") else np.asarray(d)) for d in operation.data]
        if not all(np.isfinite(d).all() for d in data):
            raise ValueError(f"A parameter of {operation.name} is NaN or infinite: {operation}.")
        parameters += [d.ravel() for d in data]
        shapes = tuple(d.shape for d in data)
        # A base operator prints its parameters, which are not structure.
        settings = repr(operation.hyperparameters) if not hasattr(operation, "base") else ""
        structure.append((operation.name, operation.wires.labels, shapes, settings))
    return Circuit(operations, tuple(structure), np.concatenate(parameters))
