"""A device's `symmetries=` and `reference=`: finding each circuit's sector and reference."""

import logging
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from pennylane.tape import QuantumScript

from ..core.calibration.calibrator import CalibrationPlan
from ..core.checks import warn
from ..core.engine.options import Options
from ..core.mitigation.origin import Proof
from ..core.mitigation.projected import Ratios
from ..core.mitigation.projection import Projection
from ..core.mitigation.reference import MOST_SIMULATED_WIRES, KnownState, Reference, require_few
from ..core.mitigation.sector import NONE_FOUND, Sector
from ..core.paulis.circuit import Circuit, fixed_angles, generic_angles
from ..core.paulis.sums import PauliSums
from .observables import to_pauli_sums
from .quotient import is_weighted
from .tasks import Mitigation, Task

_LOG = logging.getLogger("pennylane_povm")
_MOST_REMEMBERED = 64  # results of each kind
_OUTGROWN = 2  # an evaluation with so many times its reference's shots gets a new one
Found = TypeVar("Found")


@dataclass(eq=False)
class Anchor:
    """A reference circuit, and its latest measurement."""

    task: Task
    state: KnownState
    latest: Reference | None = None

    def is_fresh(self, plan: CalibrationPlan | None) -> bool:
        """Whether the measurement is no older than a calibration may be."""
        plan = plan or CalibrationPlan()
        if self.latest is None or plan.interleave:
            return False
        return time.time() - self.latest.rounds[0].time < plan.max_age

    def serves(self, shots: int, precision: float | None, duals: str) -> bool:
        """Whether the measurement is good enough for an evaluation of so many shots."""
        if self.latest is None:
            return False
        if precision is None:
            return shots < _OUTGROWN * self.latest.shots
        error = self.latest.correction(self.task.sums, duals, self.task.mitigation.ratios, None)
        return self.latest.shots >= shots or bool(np.all(error.stderr <= precision))


class Mitigator:
    """Works out once what the circuits of a search have in common."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._known: dict[str, dict[Hashable, Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Mitigator, (self._options,)  # the hashes of operators differ between processes

    def observe(self, circuit: Circuit) -> np.ndarray:
        """The circuit's fixed angles. One that was ever seen to vary is fixed no longer."""
        angles, known = circuit.angles, self._known.setdefault("fixed", {})
        key = circuit.structure, len(angles)
        given = self._options.mitigation.reference
        if not isinstance(given, bool) and len(given) != len(angles):
            raise ValueError(
                f"reference= has {len(given)} angles, but the circuit has {len(angles)}. Give one "
                "for each angle of its gates, in the order written."
            )
        earlier = self._remembered(
            "fixed", key, lambda: angles if isinstance(given, bool) else given
        )
        known[key] = fixed_angles(angles, earlier)
        return known[key]

    def proof(self, circuit: Circuit) -> Proof:
        """What the circuit provably keeps."""
        fixed = self.observe(circuit)
        key = circuit.at(fixed + 1).digest  # the same for all free angles
        return self._remembered("proof", key, partial(Proof.of, circuit, fixed))

    def sector(self, circuit: Circuit, sums: PauliSums) -> tuple[Sector, Proof, bool] | None:
        """The sector to project onto, if any, and whether the circuit provably keeps to it."""
        if self._options.mitigation.symmetries is None:
            return None
        proof, wires = self.proof(circuit), circuit.wires
        if not (named := self._options.mitigation.named_symmetries):
            sector = self._remembered("shared", (proof, sums), partial(_shared, proof, sums, wires))
            if not sector:
                warn(NONE_FOUND)
            return (sector, proof, True) if sector else None
        sector = self._remembered("given", wires, partial(Sector.given, named, wires))
        known = proof.if_possible()
        kept = known and self._remembered("kept", known, partial(sector.is_kept_by, known))
        if kept is False and not circuit.has_channels:
            raise ValueError(
                f"The circuit's state provably lies outside the sector {sector}, "
                "which would hold almost none of the data. Check the symmetries' eigenvalues."
            )
        return (sector, proof, bool(kept)) if sector else None

    def projected(self, task: Task, tape: QuantumScript) -> Task:
        """The task, aimed at the values in its sector."""
        wires, options = task.wires, self._options
        if (found := self.sector(task.circuit, task.sums)) is None:
            return task
        sector, proof, kept = found
        extra = options.adaptation.targets if options.adaptation else ()
        further = to_pauli_sums(extra, wires) if extra else None

        def expand() -> tuple[Ratios, PauliSums]:
            projection = Projection(sector, task.sums)
            targets = projection.targets(projection.mixed_values, further)
            return Ratios(projection, options.duals), targets

        ratios, targets = self._remembered("ratios", (sector.fingerprint, wires, task.sums), expand)
        mitigation = Mitigation(proof, ratios, further, not kept, is_weighted(tape))
        return replace(task, targets=targets, mitigation=mitigation)

    def reference(self, circuit: Circuit) -> tuple[Any, KnownState]:
        """The same gates at the reference's angles, and the state that they should make."""
        fixed, given = self.observe(circuit), self._options.mitigation.reference
        for angles in [fixed, 0 * fixed] if given is True else [given]:
            gates = circuit.at(angles)
            find = partial(KnownState.of, gates, simulate=given is not True)
            if state := self._remembered("state", gates.digest, find):
                return gates, state
        angles = "zero" if given is True else "the given"
        raise ValueError(
            f"No reference is known for this circuit: at {angles} angles it does not make a basis "
            f"state or another stabiliser state. On up to {MOST_SIMULATED_WIRES} wires, reference= "
            "takes angles of your own, and simulates the circuit there."
        )

    def anchor(
        self,
        task: Task,
        tape: QuantumScript,
        prepare: Callable[[QuantumScript], tuple[QuantumScript, Task]],
    ) -> Anchor | None:
        """The task's reference, if it needs one. `prepare` preprocesses a tape and places it."""
        # A constant cancels in the shift rules that weighted values are for.
        if self._options.mitigation.reference is False or task.mitigation.weighted:
            return None
        gates, state = self.reference(task.circuit)

        def make() -> Anchor:
            require_few(task.sums)
            state.values(task.sums, task.mitigation.ratios)
            # Show the compiler every angle that may vary, so that later calls keep these gates.
            free = gates.at(generic_angles(self.observe(task.circuit)))
            prepare(tape.copy(operations=free._written, measurements=tape.measurements))
            own_tape, own = prepare(
                tape.copy(operations=gates._written, measurements=tape.measurements)
            )
            if _layout(own_tape) != _layout(tape) or own.placed.sites != task.placed.sites:
                raise ValueError(
                    "No reference is known for this circuit: at the reference's angles it "
                    "decomposes into other gates, whose noise says little of the circuit's own."
                )
            return Anchor(replace(task, circuit=own.circuit, placed=own.placed), state)

        return self._remembered("anchor", (state, task.batch_key, task.placed.variant), make)

    def _remembered(self, kind: str, key: Hashable, find: Callable[[], Found]) -> Found:
        known = self._known.setdefault(kind, {})
        known[key] = found = known.pop(key) if key in known else find()
        if len(known) > _MOST_REMEMBERED:
            del known[next(iter(known))]
        return found


def _shared(proof: Proof, sums: PauliSums, wires: tuple[Hashable, ...]) -> Sector:
    assert proof.conserved is not None
    sector = Sector.shared(proof.conserved, sums, wires)
    _LOG.info('symmetries="auto" found %s', sector)
    return sector


def _layout(tape: QuantumScript) -> list[tuple[str, Any]]:
    return [(op.name, op.wires) for op in tape.operations]
