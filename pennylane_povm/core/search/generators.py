"""The generators of a circuit's moving gates, carried to its end or back to its start.

A gate exp(-iθG) that is followed by U changes the energy at the rate ⟨i[U G U†, H]⟩. So every
slope, and every second derivative, is an observable of the one unshifted circuit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..paulis.algebra import anticommute, combined, commutators
from ..paulis.circuit import Gate, Rotation
from ..paulis.clifford import stabilisers_from
from ..paulis.propagation import carried, inverse
from ..paulis.sums import PauliSums

_PROPORTIONAL = 1e-4  # rates come from differences, perhaps in single precision


class MovingGate(NamedTuple):
    """exp(-i angle G), for a generator G whose strings commute.

    Attributes:
        rates: the angle's derivative by each parameter.
    """

    generator: PauliSums
    angle: float
    rates: np.ndarray

    @property
    def rotation(self) -> Rotation:
        """The gate at its angle."""
        letters = self.generator.letters
        columns = np.flatnonzero(letters.any(axis=0)).tolist()
        return Rotation(columns, letters, self.angle * self.generator.coefficients)


Gates = Sequence[Gate | MovingGate]


def as_fixed(gates: Gates) -> list[Gate]:
    """The gates at their present angles."""
    return [gate.rotation if isinstance(gate, MovingGate) else gate for gate in gates]


def without_vanishing(sums: PauliSums, gates: Gates) -> PauliSums:
    """Without the terms that anticommute with a symmetry of the state: they are 0 at all angles."""
    group = stabilisers_from(as_fixed(gates), sums.letters.shape[1])
    return sums.select(anticommute(sums.letters, group.letters).sum(axis=1) == 0)


def undone(gates: Gates) -> Gates:
    """The inverse circuit. Its generators, carried to its end, act on the start state |0…0⟩."""
    return [
        gate._replace(angle=-gate.angle) if isinstance(gate, MovingGate) else inverse(gate)
        for gate in reversed(gates)
    ]


@dataclass(frozen=True, eq=False)
class Generators:
    """Carried generators in the circuit's order. Gates in a row share one if they commute.

    Attributes:
        rates: (generators, parameters), the derivatives of their angles.
        whole: each one's squared norm, had no term been dropped.
    """

    sums: PauliSums
    rates: np.ndarray
    whole: np.ndarray

    @classmethod
    def of(cls, gates: Gates, most_terms: int) -> "Generators":
        """Those of these gates, at the circuit's end, with the `most_terms` largest terms."""
        moving = [gate for gate in gates if isinstance(gate, MovingGate)]
        sums = replace(
            moving[0].generator.select(np.zeros(0, int)), constants=np.zeros(len(moving))
        )
        rates, whole = list[np.ndarray](), np.zeros(len(moving))
        for gate in gates:
            if not isinstance(gate, MovingGate):
                sums = carried(sums, [gate], most_terms)
                continue
            sums, own = (
                carried(sums, [gate.rotation] * bool(gate.angle), most_terms),
                gate.generator,
            )
            last = sums.select(sums.owners == len(rates) - 1)
            factor = _ratio(gate.rates, rates[-1]) if rates else None
            if factor is None or anticommute(own.letters, last.letters).any():
                rates.append(gate.rates * own.largest[0])  # so that all terms are ranked alike
                last, factor = last.select(np.zeros(0, int)), 1 / own.largest[0]
            index = len(rates) - 1
            added = PauliSums(own.letters, factor * own.coefficients, own.owners + index, whole)
            both = PauliSums.joined([last, added])
            both = PauliSums.from_terms(both.letters, both.coefficients, both.owners, len(moving))
            whole[index] += np.sum(both.coefficients**2) - np.sum(last.coefficients**2)
            sums = PauliSums.joined([sums.select(sums.owners != index), both])
        count = len(rates)
        return cls(replace(sums, constants=np.zeros(count)), np.array(rates), whole[:count])

    def select(self, terms: np.ndarray) -> "Generators":
        """With only these terms."""
        return replace(self, sums=self.sums.select(terms))

    @cached_property
    def of_parameters(self) -> PauliSums:
        """The generator of each parameter."""
        return combined(self.rates.T, self.sums)

    @property
    def lost(self) -> np.ndarray:
        """For each parameter, the squared norm of the terms that were dropped."""
        missing = self.whole - self.sums.squared_norms
        return missing * (missing > 1e-9 * self.whole) @ self.rates**2

    def second_derivatives(self, slopes: PauliSums, entries: np.ndarray) -> PauliSums:
        """The observables of the Hessian's `entries` (count, 2), given each generator's i[G, H].

        The earlier of two gates makes the outer commutator: i[G₁, i[G₂, H]].
        """
        one, other = self.rates[:, entries[:, 0]], self.rates[:, entries[:, 1]]
        parts = []
        for inner in np.flatnonzero(np.any((one != 0) | (other != 0), axis=1)).tolist():
            weights = one * other[inner] + other * one[inner]
            weights[inner] /= 2
            weights[inner + 1 :] = 0
            parts.append(commutators(combined(weights.T, self.sums), slopes.only(inner)))
        return combined(np.tile(np.eye(len(entries)), len(parts)), PauliSums.stacked(parts))


def _ratio(rates: np.ndarray, others: np.ndarray) -> float | None:
    """The factor between two rows of rates; None if they point in different directions."""
    factor = float(rates @ others / (others @ others))
    is_parallel = np.abs(rates - factor * others).max() <= _PROPORTIONAL * np.abs(rates).max()
    return factor if is_parallel else None
