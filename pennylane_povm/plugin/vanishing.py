"""Terms whose expectation value is zero at all angles. They add only noise to a search.

A string that anticommutes with a symmetry of the state is such a term. An ansatz of a few chosen
excitations has more symmetries than its molecule, and so has many of them.
"""

from pennylane.operation import Operator

from ..backends.pennylane.queuing import unrecorded
from .observables import to_operators
from .tasks import Task


@unrecorded()
def without_vanishing(task: Task) -> Operator | None:
    """The task's observable without those terms; None if it has none that are proven."""
    # The proof takes a channel for noise, but one that the user wrote may be meant.
    if task.circuit.has_channels:
        return None
    if (conserved := task.mitigation.proof.if_possible()) is None:
        return None
    _, factors = conserved.stabilisers.reduce(task.sums.letters)
    if factors.all():
        return None
    return to_operators(task.sums.select(factors != 0), task.wires)[0]
