"""Seeded results of many kinds of call, for a change that is meant to leave all numbers alone.

python -m benchmarks.regression before.json    # writes the file, or compares with it
"""

import json
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pennylane_povm as povm

H2 = qml.qchem.molecular_hamiltonian(
    qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
)[0]
NOISY = {"device": "default.mixed", "readout_prob": 0.03}
MITIGATED = {**NOISY, "symmetries": "auto", "reference": True}
FIELDS = "value stderr shots calibration_shots reference_shots rounds reliable kept unmitigated"


def molecule(angle):
    qml.BasisState(np.array([1, 1, 0, 0]), range(4))
    qml.DoubleExcitation(angle, range(4))
    return qml.expval(H2)


def pair(angle):
    qml.RY(angle, 0)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(0) + qml.Z(1) + 0.5 * qml.X(0) @ qml.X(1))


def numbers(output):
    if isinstance(output, povm.Result):
        return [float(getattr(output, name) or 0) for name in FIELDS.split()]
    if isinstance(output, list | tuple):
        return [number for part in output for number in numbers(part)]
    return np.ravel(output).astype(float).tolist()


def estimate(qnode, **keywords):
    return povm.estimate(qnode, **keywords)(0.2)


def descent(qnode):
    return [(qnode(x), qml.grad(qnode)(x)) for x in pnp.array([0.2, 0.21, 0.23])]


def plan(qnode):
    found = povm.plan(qnode)(0.2)
    names = "jobs circuits shots calibration_shots reference_shots rounds seconds"
    return [getattr(found, name) for name in names.split()]


def afterwards(qnode):
    options = {"symmetries": "auto", "reference": True, "covariance": True}
    record = estimate(qnode).record
    rdm = record.one_rdm()
    return record.estimate([H2, qml.Z(0)], **options), rdm.value.real, rdm.stderr


def checkpointed(qnode):
    with tempfile.TemporaryDirectory() as folder:
        return [estimate(qnode, checkpoint=Path(folder, "run")) for _ in range(2)]


def search(qnode):
    found = povm.minimize(qnode, 0.1, 0.005)
    return found.x, found.value, found.stderr, found.shots, found.calibration_shots


def extrapolated(qnode):
    noise = qml.noise
    return estimate(
        noise.mitigate_with_zne(qnode, [1, 3], noise.fold_global, noise.richardson_extrapolate)
    )


def broadcast(qnode):
    angles = np.array([0.1, 0.3])
    return qnode(angles), povm.estimate(qnode)(angles)


def precise(qnode):
    return [estimate(qnode, precision=0.004) for _ in range(2)]


def cases():
    """The name, circuit, shots, device options and call of each case."""
    manila = {"device": "qiskit.remote", "backend": FakeManilaV2()}
    devices = {
        "default": {},
        "noisy": NOISY,
        "mitigated": MITIGATED,
        "static": {"adapt": False, "duals": "canonical", "shots_per_setting": 5},
        "dilation": {**NOISY, "family": "dilation", "calibrate": 4_000},
        "few circuits": {"circuits": 12},
        "interleaved": {**NOISY, "calibrate": povm.CalibrationPlan(interleave=True)},
        "targets": {"adapt": povm.Adapt(targets=[qml.Y(0) @ qml.Y(1)]), "symmetries": "auto"},
        "manila": manila,
    }
    for name, options in devices.items():
        for call in plan, estimate, descent:
            yield f"{call.__name__}, {name}", pair, 6_000, options, call
    for name in "default", "noisy", "mitigated":
        case = partial(lambda own, call, *rest: (f"{call.__name__}, {own}", *rest, call), name)
        options = devices[name]
        yield case(precise, pair, 200_000, options)
        yield case(search, molecule, 200_000, options)
        for call in checkpointed, extrapolated, broadcast:
            yield case(call, pair, 3_000, options)
        yield f"shot vector, {name}", pair, [2_000, 2_000, 10], options, estimate
        yield f"planned shot vector, {name}", pair, [2_000, 2_000], options, plan
    yield "molecule", molecule, 20_000, {}, estimate
    yield "record", molecule, 8_000, MITIGATED, afterwards
    yield "named symmetry", pair, 3_000, {"symmetries": [(qml.Z(0), 1)]}, descent
    yield "exact", pair, None, MITIGATED | {"readout_prob": None}, descent


def run(circuit, shots, options, call):
    wires = 4 if circuit is molecule else 2
    device = qml.device("povm.qubit", wires=wires, seed=1, **options)
    with qml.Tracker(device) as tracker:
        found = numbers(call(qml.QNode(circuit, device, shots=shots)))
    counts = "shots", "calibration_shots", "executions", "jobs"
    return found + [count for name in counts for count in tracker.history.get(name, [])]


def main(path):
    warnings.simplefilter("ignore", povm.POVMWarning)
    found = {name: run(*case) for name, *case in cases()}
    if not path.exists():
        path.write_text(json.dumps(found))
        return print(f"Wrote {len(found)} cases.")
    before = json.loads(path.read_text())
    changed = [
        name
        for name, own in found.items()
        if len(own) != len(before[name]) or not np.allclose(own, before[name], 1e-7, 1e-10, True)
    ]
    for name in changed:
        print(f"{name}\n  before {before[name]}\n  now    {found[name]}")
    print(f"{len(changed)} of {len(found)} cases changed.")
    return sys.exit(bool(changed))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
