"""Four-outcome POVMs that use one ancilla per qubit."""

from collections.abc import Hashable, Iterable

import autograd.numpy as anp
import numpy as np
from numpy.typing import ArrayLike

from .effects import is_informationally_complete
from .family import Family

_MAGIC_ANGLE = np.arccos(1 / np.sqrt(3))
_PAIR_BASES = [-np.pi / 4, -np.pi / 2, -np.pi / 2, -np.pi / 4]
_STARTS = {
    "tetrahedral": [0, 0, _MAGIC_ANGLE, 0, *_PAIR_BASES],
    "polar": [0, _MAGIC_ANGLE - np.pi, _MAGIC_ANGLE, 0, *_PAIR_BASES],
}

# Each parameter is one Euler angle of the six rotations; the other angles are fixed.
_FREE_ANGLES = np.eye(18)[[0, 1, 4, 10, 6, 7, 12, 13]]
_FIXED_ANGLES = np.pi / 2 * (np.eye(18)[10] - np.eye(18)[16])


class Dilation(Family):
    """Any POVM with four rank-one effects, from an ancilla, two CNOTs and eight angles.

    The first CNOT copies a weak measurement onto the ancilla: two angles give its axis and two
    its strength. The second makes the system's basis depend on that result: four more angles.

    Args:
        start: "tetrahedral", "polar" (a tetrahedron with a corner on +Z), or the eight angles.
        ancillas: the ancilla of each wire that uses this family, in the order of those wires.
            These are wire labels, or physical qubits on a Qiskit backend. Allocated by default.

    Raises:
        ValueError: if the angles do not make an informationally complete POVM, or an ancilla is
            named twice.

    Example:
        >>> family = povm.Dilation("polar", ancillas=["a", "b"])
        >>> dev = qml.device("povm.qubit", wires=2, family=family)
    """

    name = "dilation"
    steps = "sacsacsa"

    def __init__(
        self, start: str | ArrayLike = "tetrahedral", *, ancillas: Iterable[Hashable] | None = None
    ) -> None:
        angles = _STARTS.get(start, []) if isinstance(start, str) else start
        self.start = np.array(angles, dtype=float)
        if self.start.shape != (8,) or not np.all(np.isfinite(self.start)):
            raise ValueError(f"start must be one of {list(_STARTS)} or 8 angles, got {start!r}.")
        if not is_informationally_complete(self.effects(self.start)):
            raise ValueError(f"The dilation POVM at {start!r} is not informationally complete.")
        self.ancillas = None if ancillas is None else tuple(ancillas)
        if self.ancillas and len(set(self.ancillas)) < len(self.ancillas):
            raise ValueError(f"Each wire needs an ancilla of its own, got {self.ancillas!r}.")

    def angles(self, parameters: np.ndarray) -> np.ndarray:
        flat = anp.dot(parameters, _FREE_ANGLES) + _FIXED_ANGLES
        return anp.reshape(flat, (*parameters.shape[:-1], 1, 6, 3))
