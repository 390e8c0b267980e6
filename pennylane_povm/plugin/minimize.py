"""`povm.minimize`: a whole VQE, with nothing to tune."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml

from ..core.checks import require_number
from ..core.files import PathLike
from ..core.search.descent import Descent
from ..core.search.minimum import Minimum
from .objective import QNodeObjective


def minimize(
    qnode: qml.QNode,
    x0: Any,
    tolerance: float = 1.6e-3,
    *,
    args: Sequence[Any] = (),
    final_shots: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Minimum:
    """Search from `x0` until the energy is likely within `tolerance` of the local minimum.

    The QNode's shots cap the search and the final energy together.

    Args:
        qnode: on a POVM device. It takes the parameters first, and returns one expectation value.
        x0: a number, or an array of any shape.
        args: the QNode's further arguments, which stay fixed.
        final_shots: for the energy at the end. By default enough for an error of half the
            tolerance, but no more than the search took.
        checkpoint: a file that is updated after each step. If it exists, the search resumes, and
            may have another cap and tolerance.
        progress: whether to show a progress bar. By default, long runs show one in a terminal
            or a notebook.
    """
    tolerance = require_number("tolerance", tolerance, above=0)
    objective = QNodeObjective(qnode, x0, args)
    if qnode.shots.num_copies != 1:
        raise ValueError(
            "povm.minimize needs one number of shots, which caps the whole search: use "
            f"qml.set_shots. The QNode has {qnode.shots}."
        )
    descent = Descent(objective, tolerance, checkpoint)
    return descent.run(qnode.shots.total_shots, final_shots, progress)
