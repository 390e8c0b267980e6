"""Terms whose expectation value is zero at all angles. They add only noise to a search.

A string that anticommutes with a symmetry of the state is such a term. An ansatz of a few chosen
excitations has more symmetries than its molecule, and so has many of them.
"""

from pennylane.operation import Operator

from ..backends.pennylane.queuing import unrecorded
from ..core.engine.tasks import Task
from .observables import to_operators


@unrecorded()
def without_vanishing(task: Task) -> Operator | None:
    """The task's observable without those terms; None if it has none that are proven."""
    # The proof takes a channel for noise, but one that the user wrote may be meant.
    if task.problem.circuit.has_channels:
        return None
    if (conserved := task.proof.if_possible()) is None:
        return None
    _, factors = conserved.stabilisers.reduce(task.problem.sums.letters)
    if factors.all():
        return None
    return to_operators(task.problem.sums.select(factors != 0), task.problem.circuit.wires)[0]
