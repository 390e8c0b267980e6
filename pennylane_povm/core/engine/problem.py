"""What a front asks of the engine."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..estimation.rounds import Round
from ..mitigation.options import Mitigation
from ..paulis.circuit import Circuit
from ..paulis.sums import PauliSums
from .schedule import Schedule


@dataclass(frozen=True, eq=False)
class Problem:
    """The expectation values of one circuit.

    Attributes:
        observables: as the user wrote them; `sums` has them on the circuit's wires.
        targets: further observables that the design should serve.
        is_normalised: False for ⟨P O P⟩ in place of a projected value, as the quotient rule needs.
        earlier: rounds of a nearby state to learn from, in place of those that the session recalls.
    """

    circuit: Circuit
    observables: Sequence[Any]
    sums: PauliSums
    schedule: Schedule
    mitigation: Mitigation
    targets: PauliSums | None = None
    is_normalised: bool = True
    earlier: Sequence[Round] = ()
