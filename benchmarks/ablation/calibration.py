"""The mechanisms and constants of calibration."""

from functools import partial

import numpy as np
import pennylane as qml

import pennylane_povm as povm
from pennylane_povm.core.calibration.probe_allocation import ProbeAllocation

from .. import ansatze, sx_error
from .cases import CASES, FLIP, PAULIS_ONLY, cold, path, problem

FLIPS = {"device": "default.mixed", "readout_prob": FLIP, "adapt": PAULIS_ONLY}
ONE_ROUND = povm.Adapt(optimiser="mixture", first_round=10**6)
INTERLEAVED = povm.CalibrationPlan(interleave=True)
GUESS = ProbeAllocation()


def stated(name: str, shots: int, seed: int, **options) -> float:
    """The cost by the error bar."""
    result = problem(name).estimate(shots, seed=seed, **FLIPS | options)
    return (result.shots + result.calibration_shots) * result.stderr**2


def series(name: str, shots: int, seed: int, **options) -> float:
    """The cost of the mean of eight calls on one device."""
    device = qml.device("povm.qubit", seed=seed, **FLIPS | options)
    energy, (x, _) = povm.estimate(ansatze.load(name).qnode(device, shots)), path(name, 10)[-1]
    first, *others = results = [energy(x) for _ in range(8)]
    mean = sum((result.record for result in others), first.record).estimate(first.observable)
    return sum(result.shots + result.calibration_shots for result in results) * mean.stderr**2


flips = partial(cold, flip=FLIP, adapt=PAULIS_ONLY)
CASES |= {
    "H2 100k flips": partial(flips, "H2", 100_000),
    "H2 1k flips": partial(flips, "H2", 1_000),
    "Ising flips": partial(flips, "Ising", 30_000),
    "H2 fixed size": partial(flips, "H2", 30_000, calibrate=15_000),
    "H2 one round": partial(stated, "H2", 10_000, adapt=ONE_ROUND),
    "H2 projected": partial(stated, "H2", 50_000, symmetries="auto"),
    "H2 dilation flips": partial(stated, "H2", 20_000, family="dilation", adapt=False),
    "H2 series": partial(series, "H2", 1_000),
    "H2 interleaved": partial(series, "H2", 10_000, adapt=ONE_ROUND, calibrate=INTERLEAVED),
    "sx": lambda seed: sx_error.run(0.06, seed)[1] ** 2,
}


def guessed(name: str) -> dict[str, object]:
    """The change that makes a method of every allocation answer as if nothing were known."""
    method = getattr(GUESS, name)
    return {f"probe_allocation.ProbeAllocation.{name}": staticmethod(method)}


MECHANISMS = {  # by name: the changes that switch it off, and the cases that use it
    "Probe states in proportion to their effect": (
        guessed("shares_of"),
        ["H2 100k flips", "Ising flips"],
    ),
    "Calibration shots in the best ratio": (guessed("ratio_of"), ["Ising flips", "H2 projected"]),
    "A question's allocation kept for its next call": (
        {"usage.Usage.recall": lambda usage, question: GUESS},
        ["H2 interleaved"],
    ),
    "A calibration that grows with earlier calls": (
        {"usage.Usage._in_use": lambda usage, calibration: {}},
        ["H2 series"],
    ),
    "A floor for every probe state": ({"usage._FLOOR": 0.0}, ["H2 100k flips", "H2 projected"]),
    "A cap on that floor": ({"usage._MOST_FLOOR": np.inf}, ["H2 1k flips"]),
    "Both poles in every probe": (
        {"probes._with_both_poles": lambda quotas, least: quotas},
        ["H2 1k flips"],
    ),
    "Slack before a top-up": ({"calibrator._SLACK": 0.0}, ["H2 series"]),
    "A diagonal readout unless the counts refute it": (
        {"likelihood.COHERENCE_SIGNIFICANCE": 1.0},
        ["H2 100k flips"],
    ),
    "A fixed size spent mostly on the poles": (
        {"experiments._READOUT_WEIGHTS": np.ones(6, int)},
        ["H2 fixed size"],
    ),
}
CONSTANTS = {  # by `file.NAME`: the cases that use it
    "probe_allocation.MOST_RATIO": ["H2 dilation flips"],
    "probe_allocation._BLIND_RATIO": ["H2 one round"],
    "usage._FLOOR": ["H2 projected"],
    "usage._MOST_FLOOR": ["H2 1k flips"],
    "probes.LEAST_POLE_SHOTS": ["H2 1k flips"],
    "probes._CIRCUITS": ["H2 100k flips"],
    "calibrator._SLACK": ["H2 series"],
    "calibrator._SX_SHARE": ["sx"],
    "calibrator._MOST_SX_SHARE": ["sx"],
    "likelihood._SCORING_STEPS": ["H2 dilation flips"],
    "likelihood._ITERATIONS": ["H2 dilation flips"],
    "likelihood._CONVERGED": ["H2 dilation flips"],
}
