"""How earlier releases described a circuit in their checkpoints. Only their readers need it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pennylane.operation import Operator


def former_structure(operations: Sequence[Operator]) -> tuple[Any, ...]:
    """It left out all that lies within an operator, such as the Hamiltonian of an evolution."""
    return tuple(
        (
            op.name,
            op.wires.labels,
            tuple(map(np.shape, op.data)),
            "" if hasattr(op, "base") else repr(op.hyperparameters),
        )
        for op in operations
    )
