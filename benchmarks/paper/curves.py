"""The curves of the paper's three figures, and one run of each."""

from functools import cache

import numpy as np
import pennylane as qml

import pennylane_povm as povm
from benchmarks.hanoi import noisy_device
from benchmarks.paper.states import hamiltonian, prepare, qubit_adapt_vqe

FIRST_ROUND, GROWTH = 1_000, 3.0
TOMOGRAPHY_SHOTS = 250_000
DEFAULTS = "our defaults"


def _paper(family, adaptive: bool, calibrated: bool = False) -> dict:
    """The paper's settings: four outcomes, canonical duals, and tomography of every POVM run."""
    optimiser = "gradient" if adaptive else "none"
    plan = povm.CalibrationPlan(shots=TOMOGRAPHY_SHOTS, method="both" if adaptive else "tomography")
    return {
        "family": family,
        "duals": "canonical",
        "adapt": povm.Adapt(optimiser=optimiser, first_round=FIRST_ROUND, growth=GROWTH, step=0.4),
        "calibrate": calibrated and plan,
    }


def _noisy(family) -> dict:
    return {
        "unmitigated": _paper(family, False),
        "calibrated": _paper(family, False, True),
        "calibrated, adaptive": _paper(family, True, True),
    }


_DILATION, _PROJECTIVE = povm.Dilation(), povm.Projective(outcomes=4)
# Our own schedule has too few rounds to draw a curve; the rest is the default.
_DEFAULTS = {"adapt": povm.Adapt(first_round=FIRST_ROUND, growth=GROWTH)}
FIGURES = {
    "noiseless": {
        "dilation": _paper(_DILATION, False),
        "dilation, adaptive": _paper(_DILATION, True),
        "ancilla-free": _paper(_PROJECTIVE, False),
        "ancilla-free, adaptive": _paper(_PROJECTIVE, True),
        DEFAULTS: _DEFAULTS,
    },
    "noisy-dilation": _noisy(_DILATION) | {DEFAULTS: _DEFAULTS},
    "noisy-ancilla-free": _noisy(_PROJECTIVE) | {DEFAULTS: _DEFAULTS},
}


@cache
def _problem(basis: str, mapping: str):
    observable, bits = hamiltonian(basis, mapping)
    ground = np.linalg.eigvalsh(qml.matrix(observable))[0]
    return observable, bits, qubit_adapt_vqe(observable, bits), ground


def run(figure: str, curve: str, panel: tuple[str, str], shots: int, seed: list[int]) -> np.ndarray:
    """The shots, true error and estimated error after each round: (3, rounds)."""
    observable, bits, rotations, ground = _problem(*panel)
    options = {"wires": len(bits), "seed": seed, **FIGURES[figure][curve]}
    device = (
        qml.device("povm.qubit", **options) if figure == "noiseless" else noisy_device(**options)
    )

    @qml.qnode(device, shots=shots)
    def energy():
        prepare(bits, rotations)
        return povm.expval(observable)

    spent, values, errors = np.array(povm.estimate(energy)().history).T
    return np.array([spent, values - ground, errors])
