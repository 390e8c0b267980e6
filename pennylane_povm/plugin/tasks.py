"""From a tape to a checked, placed circuit with its observables. No shot is spent here."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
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
from ..core.paulis.sums import PauliSums
from ..core.povms.choice import MIXED, ancillas_for, families_for
from ..core.povms.detector import Site
from ..core.povms.family import Family
from ..core.povms.request import Placed
from .circuit import PennyLaneCircuit, unfolded
from .measurement import observable_of
from .observables import Conversions, to_sentence
from .preprocessing import as_written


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

    circuit: PennyLaneCircuit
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
    extra = options.adaptation.targets if options.adaptation else ()
    gates = [
        op
        for op in map(unfolded, (*as_written(tape), *tape.operations))
        if not isinstance(op, qml.Barrier | qml.Snapshot)
    ]
    named = [to_sentence(operator) for operator, _ in options.mitigation.named_symmetries]
    wires = ordered_wires([part.wires for part in (*gates, *observables, *extra, *named)], register)
    circuit = PennyLaneCircuit(
        as_written(tape), wires, lambda _: tape.operations, sampler.decomposes
    )
    operations = circuit.native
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
    mitigation = Mitigation(Proof.of(circuit))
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
