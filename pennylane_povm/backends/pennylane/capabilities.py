"""The gates and measurements in which a PennyLane device takes a rotation and gives its bits.

Devices declare these in several ways, but each refuses the rest when it preprocesses a circuit. So
the forms are tried there in turn, which costs no shot.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache, partial, reduce
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import LegacyDeviceFacade, default_clifford, default_tensor
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_povm.core.engine.options import ONLY_PAULI_BASES
from pennylane_povm.core.povms.stage import rotation_unitary

from .queuing import unrecorded

QUARTER = np.pi / 2
CLIFFORD = "H and S"


@cache
def _clifford_word(*angles: float) -> tuple[Any, ...]:
    """The shortest word in H and S for a rotation. Six letters reach every Clifford gate."""
    target = rotation_unitary(np.array(angles))
    for word in (word for size in range(7) for word in product((qml.H, qml.S), repeat=size)):
        matrix = reduce(lambda m, gate: gate.compute_matrix() @ m, word, np.eye(2))
        if abs(np.vdot(matrix, target)) > 2 - 1e-12:
            return word
    raise ValueError(ONLY_PAULI_BASES)


def _zxz(z: Any, a: float, b: float, c: float, w: Any) -> list[Operator]:
    return [z(a - QUARTER, w), qml.RX(b, w), z(c + QUARTER, w)]


def _with_sx(z: Any, a: float, b: float, c: float, w: Any) -> list[Operator]:
    return [z(a, w), qml.SX(w), z(b + np.pi, w), qml.SX(w), z(c + np.pi, w)]


def _with_hadamards(z: Any, a: float, b: float, c: float, w: Any) -> list[Operator]:
    return [z(a - QUARTER, w), qml.H(w), z(b, w), qml.H(w), z(c + QUARTER, w)]


# `qml.Rot(a, b, c, w)` up to a phase. Devices themselves decompose it into RZ and RY.
ROTATIONS: dict[str, Callable[..., list[Operator]]] = {
    "Rot": lambda a, b, c, w: [qml.Rot(a, b, c, w)],
    "U3": lambda a, b, c, w: [qml.U3(b, c, a, w)],
    "QubitUnitary": lambda a, b, c, w: [qml.QubitUnitary(qml.Rot.compute_matrix(a, b, c), w)],
    "RX and RY": lambda a, b, c, w: qml.ops.one_qubit_decomposition(
        qml.Rot.compute_matrix(a, b, c), w[0], "XYX"
    ),
    "PhaseShift and RY": lambda a, b, c, w: [
        qml.PhaseShift(a, w),
        qml.RY(b, w),
        qml.PhaseShift(c, w),
    ],
    **{
        f"{z.__name__} and {name}": partial(form, z)
        for name, form in (("RX", _zxz), ("SX", _with_sx), ("H", _with_hadamards))
        for z in (qml.RZ, qml.PhaseShift)
    },
    CLIFFORD: lambda a, b, c, w: [gate(w) for gate in _clifford_word(a, b, c)],
}
# Measurements that tell the joint bits of the wires.
READOUTS: dict[str, Callable[[Sequence[Hashable]], list[Any]]] = {
    "sample(wires)": lambda wires: [qml.sample(wires=wires)],
    "sample(Z)": lambda wires: [qml.sample(qml.Z([wire])) for wire in wires],
    "counts(wires)": lambda wires: [qml.counts(wires=wires)],
    "probs(wires)": lambda wires: [qml.probs(wires=wires)],
}


def bits_of(readout: str, result: Any, shots: int, wires: int) -> np.ndarray:
    """The result of one of the `READOUTS` as bits (shots, wires), in any order of the shots."""
    if readout == "sample(Z)":
        result = np.transpose(result) < 0
    elif readout == "counts(wires)":
        result = np.repeat([list(map(int, key)) for key in result], list(result.values()), axis=0)
    elif readout == "probs(wires)":
        counts = np.ravel(result) * shots
        if not np.allclose(counts, counts.round(), rtol=0, atol=0.1):  # allows single precision
            raise DeviceError(f"The inner device's probabilities are not those of {shots} shots.")
        indices = np.repeat(np.arange(len(counts)), counts.round().astype(int))
        result = indices[:, None] >> np.arange(wires)[::-1] & 1
    if np.size(result) != shots * wires:
        raise DeviceError(
            f"The inner device gave {np.size(result)} bits for {shots} shots of {wires} wires."
        )
    return np.asarray(result, np.uint8).reshape(shots, wires)


def untransformed(device: Any) -> Any:
    """The device without the transforms, such as `qml.add_noise`, that were applied to it."""
    while hasattr(device, "original_device"):
        device = device.original_device
    return device


def check_circuit(device: Any, operations: Sequence[Operator], measurements: Sequence[Any]) -> None:
    """Raise what the device would if it had to run this circuit with shots."""
    plain = untransformed(device)
    if isinstance(plain, default_tensor.DefaultTensor):  # it says so only when it executes
        raise DeviceError("default.tensor takes no shots.")
    tapes, _ = device.preprocess()[0]([QuantumScript(operations, measurements, shots=1)])
    if isinstance(plain, LegacyDeviceFacade):
        plain.check_validity(tapes[0].operations, tapes[0].observables)
    if len(tapes) != 1 and len(measurements) > 1:
        raise DeviceError("It would read the wires in separate circuits.")
    if isinstance(plain, default_clifford.DefaultClifford):  # even with check_clifford=False
        for operation in tapes[0].operations:
            if not default_clifford.operation_stopping_condition(operation):
                raise DeviceError(f"default.clifford does not support {operation.name}.")


def readouts_of(device: Any, wires: Sequence[Hashable]) -> Iterator[str]:
    """The `READOUTS` that the device accepts, best first. There is at least one."""
    problem = f"The inner device {device.name} cannot sample, as a POVM must"
    return _accepted(
        READOUTS, lambda name: check_circuit(device, [], READOUTS[name](wires)), problem
    )


def rotation_of(device: Any, readout: str, wire: Hashable) -> str:
    """The first of the `ROTATIONS` that the device accepts."""

    def check(name: str) -> None:
        angles = (QUARTER, QUARTER, 0) if name == CLIFFORD else (0.1, 0.2, 0.3)
        _try_gates(device, ROTATIONS[name](*angles, [wire]), READOUTS[readout]([wire]))

    problem = f"The inner device {device.name} has no gates that rotate a qubit, as a POVM must"
    return next(_accepted(ROTATIONS, check, problem))


def entangler_of(device: Any, readout: str, pair: Sequence[Hashable]) -> str:
    """The name of the gate that couples a qubit to its ancilla on this device."""

    def check(name: str) -> None:
        _try_gates(device, [getattr(qml, name)(pair)], READOUTS[readout](pair))

    problem = f"The inner device {device.name} has no gate for the ancillas of a dilation"
    return next(_accepted(("CNOT", "CZ"), check, problem))


def _try_gates(device: Any, gates: Sequence[Operator], measurements: Sequence[Any]) -> None:
    with warnings.catch_warnings():  # legacy devices warn of a gate before they refuse it
        warnings.filterwarnings("ignore", "Operator .* does not define a decomposition")
        check_circuit(device, gates, measurements)


def _accepted(names: Iterable[str], check: Callable[[str], None], problem: str) -> Iterator[str]:
    names, refusals = list(names), []
    for name in names:
        try:
            with unrecorded():
                check(name)
        except Exception as refusal:  # plugins share no type for this
            refusals.append(refusal)
        else:
            yield name
    if len(refusals) == len(names):
        tried = "; ".join(names)
        raise DeviceError(f"{problem} (tried: {tried}). {refusals[0]}") from refusals[0]
