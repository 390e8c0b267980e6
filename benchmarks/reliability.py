"""Whether the error bars that are called reliable hold, when each setting is repeated.

python -m benchmarks.reliability [--seeds 6] [--sources imported uniform adaptive]
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import pennylane as qml

import pennylane_povm as povm

from .report import print_header, print_row

WIRES = range(4)
SOURCES = ("imported", "uniform", "adaptive")
STATES = ("GHZ", "product", "random")
FLIP = 0.03  # the chance that noisy readout flips a bit
_HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_ROTATIONS = [_HADAMARD, _HADAMARD @ np.diag([1, -1j]), np.eye(2)]

# The single terms are grouped by weight. The adaptive design serves the first sum.
OBSERVABLES = {
    "sums": [
        {"ZZII": 1, "IZZI": 1, "IIZZ": 1, "XIII": 0.7, "IIXI": 0.7, "XXXX": 0.1, "YYII": 0.02},
        {"ZIII": 1, "XXXX": 0.5},
        {"ZZII": 1, "XXXI": 0.3, "XYYX": -0.3, "ZZZZ": 0.3},
        {f"{'I' * w}{p * 2}{'I' * (2 - w)}": 1 for w in range(3) for p in "XYZ"},
    ],
    "weight 1": [{"ZIII": 1}, {"IXII": 1}],
    "weight 2": [{"ZZII": 1}, {"YYII": 1}, {"IXIZ": 1}],
    "weight 3": [{"XXXI": 1}, {"ZZZI": 1}],
    "weight 4": [{"XXXX": 1}, {"ZZZZ": 1}, {"XYYX": 1}],
}
KINDS = [kind for kind, listed in OBSERVABLES.items() for _ in listed]
SUMS = [terms for listed in OBSERVABLES.values() for terms in listed]


class Case(NamedTuple):
    source: str
    state: str
    settings: int
    repeats: int
    noisy: bool
    seed: int


def state_vector(name: str, rng: np.random.Generator) -> np.ndarray:
    if name == "GHZ":
        vector = np.eye(2 ** len(WIRES))[[0, -1]].sum(axis=0)
    elif name == "product":
        vector = reduce(np.kron, [[np.cos(a), np.sin(a)] for a in (0, 0.1, 0.3, np.pi / 4)])
    else:
        vector = rng.normal(size=(2 ** len(WIRES), 2)) @ [1, 1j]
    return vector / np.linalg.norm(vector)


@cache
def operator(index: int, damping: float = 1.0) -> qml.operation.Operator:
    """An observable, as readout shows it if that multiplies each letter by `damping`."""
    words = {qml.pauli.PauliWord(dict(enumerate(word))): c for word, c in SUMS[index].items()}
    return qml.pauli.PauliSentence({w: c * damping ** len(w) for w, c in words.items()}).operation()


@cache
def matrix(index: int, damping: float) -> np.ndarray:
    return qml.matrix(operator(index, damping), wire_order=WIRES)


@cache
def rotations() -> np.ndarray:
    return np.array([reduce(np.kron, own) for own in product(_ROTATIONS, repeat=len(WIRES))])


def imported(case: Case, state: np.ndarray, rng: np.random.Generator) -> povm.Record:
    """Classical shadows from plain NumPy. Their readout noise is not calibrated."""
    recipes = rng.integers(3, size=(case.settings, len(WIRES)))
    places = np.array(WIRES)[::-1]
    edges = np.cumsum(np.abs(rotations() @ state) ** 2, axis=1)[recipes @ 3**places, None, :-1]
    outcomes = np.sum(rng.random((case.settings, case.repeats, 1)) > edges, axis=2)
    bits = outcomes.reshape(-1, 1) >> places & 1
    bits ^= rng.random(bits.shape) < FLIP * case.noisy
    recipes = recipes.repeat(case.repeats, axis=0)
    return povm.Record.from_samples(bits, recipes, shots_per_setting=case.repeats)


def measured(case: Case, state: np.ndarray) -> povm.Record:
    """A run on the device, which calibrates its readout noise."""

    def flip(measurement, **_):
        for wire in measurement.wires:
            qml.BitFlip(FLIP, wire)

    def circuit():
        qml.StatePrep(state, WIRES)
        return qml.expval(operator(0))

    options = {"seed": case.seed, "shots_per_setting": case.repeats}
    if case.source == "uniform":
        options["adapt"] = False
    if case.noisy:
        model = qml.NoiseModel({}, {qml.noise.meas_eq(qml.sample): flip})
        options |= {"device": "default.mixed", "noise_model": model}
    device = qml.device("povm.qubit", wires=WIRES, **options)
    return povm.estimate(qml.QNode(circuit, device, shots=case.settings * case.repeats))().record


def scores(case: Case) -> Iterator[dict]:
    """For each observable and kind of duals: its error in standard errors, and its flag."""
    rng = np.random.default_rng(case.seed)
    state = state_vector(case.state, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", povm.POVMWarning)
        record = imported(case, state, rng) if case.source == "imported" else measured(case, state)
    damping = 1 - 2 * FLIP * (case.noisy and case.source == "imported")
    indices = range(len(SUMS))
    for duals in ("learned", "canonical"):
        for index, result in enumerate(record.estimate(list(map(operator, indices)), duals=duals)):
            truth = np.vdot(state, matrix(index, damping) @ state).real
            off = abs(result.value - truth) / result.stderr
            found = {"duals": duals, "terms": KINDS[index], "off": off, "reliable": result.reliable}
            yield case._asdict() | found


def sweep(sources, settings, repeats, seeds: int) -> list[dict]:
    """The scores of all combinations, each with seeds of its own."""
    grid = product(sources, STATES, settings, repeats, (False, True), range(seeds))
    return [row for seed, (*own, _) in enumerate(grid) for row in scores(Case(*own, seed))]


def shares(rows: list[dict]) -> tuple[float, float, float]:
    """The share flagged, and of the others the shares within 1.96 errors and beyond 5."""
    off = np.array([row["off"] for row in rows if row["reliable"]])
    count = max(len(off), 1)
    return 1 - len(off) / len(rows), np.sum(off <= 1.96) / count, np.sum(off > 5) / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", nargs="+", choices=SOURCES, default=SOURCES)
    parser.add_argument("--settings", type=int, nargs="+", default=[20, 50, 200, 1_000])
    parser.add_argument("--repeats", type=int, nargs="+", default=[1, 20, 200])
    parser.add_argument("--seeds", type=int, default=6)
    arguments = parser.parse_args()

    rows = sweep(arguments.sources, arguments.settings, arguments.repeats, arguments.seeds)
    groups = {"all": rows}
    for key in ("source", "settings", "repeats", "terms", "state", "noisy", "duals"):
        for value in dict.fromkeys(row[key] for row in rows):
            groups[f"{key}: {value}"] = [row for row in rows if row[key] == value]
    print_header("Results", "Number", "Flagged", "Covered", "Over 5 errors off")
    for name, own in groups.items():
        flagged, covered, far = shares(own)
        print_row([name, f"{len(own):,}", f"{flagged:.0%}", f"{covered:.1%}", f"{far:.2%}"])


if __name__ == "__main__":
    main()
