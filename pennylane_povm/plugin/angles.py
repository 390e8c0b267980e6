"""Reading and replacing the angles of a circuit's gates, templates included."""

from collections.abc import Callable, Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator, StatePrepBase
from pennylane.ops.functions import bind_new_parameters

from ..backends.pennylane.queuing import unrecorded

# Their numbers are states, matrices or probabilities.
_WITHOUT_ANGLES = (
    Channel,
    StatePrepBase,
    qml.BasisRotation,
    qml.BlockEncode,
    qml.DiagonalQubitUnitary,
    qml.MottonenStatePreparation,
    qml.QubitDensityMatrix,
    qml.QubitUnitary,
    qml.Superposition,
)
# The place of the time among their numbers. The others belong to the Hamiltonian.
_TIMES = {qml.ApproxTimeEvolution: -1, qml.CommutingEvolution: 0, qml.TrotterProduct: -1}


@unrecorded()
def angles_of(operations: Sequence[Operator]) -> np.ndarray:
    """All the angles, in the order written."""
    found = [np.zeros(0)]

    def note(angles: np.ndarray) -> np.ndarray:
        found.append(angles.ravel())
        return angles

    for operation in operations:
        _mapped(operation, note)
    return np.concatenate(found)


def with_angles(operations: Sequence[Operator], angles: np.ndarray) -> list[Operator]:
    """The same gates at other angles, in the order of `angles_of`."""
    start = 0

    def take(old: np.ndarray) -> np.ndarray:
        nonlocal start
        start += old.size
        return angles[start - old.size : start].reshape(old.shape)

    return [_mapped(operation, take) for operation in operations]


def _mapped(op: Operator, change: Callable[[np.ndarray], np.ndarray]) -> Operator:
    if not op.data or isinstance(op, _WITHOUT_ANGLES):
        return op
    if isinstance(op, qml.ops.Exp):  # PennyLane cannot bind an evolution's parameters
        time = change(np.asarray(-np.imag(op.coeff)))[()]
        is_evolution = isinstance(op, qml.ops.Evolution)
        return qml.evolve(op.base, time) if is_evolution else qml.exp(op.base, -1j * time)
    if isinstance(op, qml.ops.Prod):
        return qml.ops.Prod(*(_mapped(factor, change) for factor in op.operands))
    if isinstance(op, qml.ops.Adjoint):
        return qml.adjoint(_mapped(op.base, change))
    if isinstance(op, qml.ops.Pow):
        return qml.pow(_mapped(op.base, change), op.z)
    if isinstance(op, qml.ops.Controlled):
        base = _mapped(op.base, change)
        if isinstance(base, qml.ops.Exp):
            return qml.ctrl(base, op.control_wires, op.control_values, op.work_wires)
        return op if base is op.base else bind_new_parameters(op, base.data)
    data = list(op.data)
    for place in [_TIMES[type(op)]] if type(op) in _TIMES else range(len(data)):
        own = np.asarray(data[place])
        if own.dtype.kind == "f" or (own.dtype.kind in "iu" and not own.ndim):
            data[place] = change(own.astype(float))[()]
    return bind_new_parameters(op, data)
