"""The shots of a whole VQE: `povm.minimize`, other optimisers, one gradient, and a noisy chip.

python -m benchmarks.vqe minimize [PROBLEM ...]
python -m benchmarks.vqe others [PROBLEM ...]  # after pip install excitationsolve
python -m benchmarks.vqe gradient
python -m benchmarks.vqe fez

A run has succeeded if the exact energy of its parameters is within the tolerance of the minimum.
"""

import argparse
import warnings
from functools import partial
from importlib.util import find_spec
from itertools import islice

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

import pennylane_povm as povm
from benchmarks import optimisers
from benchmarks.ansatze import COMPARED, NAMES, Variational, load
from benchmarks.report import mean_and_error, print_header, print_row, rounded

CAP = 30_000_000
# Each optimiser with its step sizes, the shots that it tries first, and the most steps of a run.
OTHERS = {
    "gradient descent": (optimisers.gradient_descent, (0.1, 0.2, 0.4, 0.8, 1.6), 8, 100),
    "ShotAdaptiveOptimizer": (optimisers.shot_adaptive, (0.5, 0.9), 2, 400),
    "ExcitationSolve": (optimisers.excitation_solve, (None,), 16, 12),
}
MOST_DOUBLINGS = 14


def excess(problem: Variational, x: np.ndarray) -> float:
    """The exact energy above that of the local minimum."""
    return float(problem.exact(x)) - problem.local_minimum(x).fun


def own_search(name: str, seeds: int) -> None:
    problem, runs = load(name), []
    for seed in range(seeds):
        qnode = problem.qnode(qml.device("povm.qubit", wires=problem.wires, seed=seed), CAP)
        found = povm.minimize(qnode, problem.start(seed), problem.tolerance, progress=False)
        within = excess(problem, found.x) < problem.tolerance
        covered = abs(found.value - problem.exact(found.x)) < 1.96 * found.stderr
        steps = len(found.history)
        counted = found.converged, within, found.flat > 0, covered
        runs.append((*counted, found.shots, steps, found.final_shots))
    counts, medians = np.sum(runs, axis=0)[:4], np.median(runs, axis=0)[4:]
    print_row([name, *(f"{n} of {seeds}" for n in counts), *map(rounded, medians)])


def arrival(steps, model: optimisers.Grouped, goal: float, budget: float) -> float:
    """The shots until three steps in a row are below the energy `goal`."""
    streak = 0
    for x, spent in steps:
        streak = streak + 1 if model.moments(x[None])[0][0] < goal else 0
        if streak == 3 or spent > budget:
            return spent if streak == 3 else np.inf
    return np.inf


def other_searches(name: str, seeds: int) -> None:
    """Each optimiser at the settings with the lowest median among those where 9 in 10 arrive."""
    problem = load(name)
    model, starts = optimisers.Grouped(problem), list(map(problem.start, range(seeds)))
    distinct = {x.tobytes(): x for x in starts}
    lowest = {key: problem.local_minimum(x).fun for key, x in distinct.items()}

    def median(optimiser, most_steps: int, budget: float) -> float:
        totals: list[float] = []
        for seed, x in enumerate(starts):
            steps = islice(optimiser(model, x.ravel(), np.random.default_rng(seed)), most_steps)
            totals.append(arrival(steps, model, lowest[x.tobytes()] + problem.tolerance, budget))
            if np.isinf(totals).sum() > seeds / 10:
                return np.inf
        return float(np.median(totals))

    for title, (optimiser, stepsizes, least, most_steps) in OTHERS.items():
        if optimiser is optimisers.excitation_solve and not find_spec("excitationsolve"):
            continue
        best, choice = np.inf, "none arrives"
        for stepsize in stepsizes:
            options, own = {} if stepsize is None else {"stepsize": stepsize}, np.inf
            for shots in (least << rung for rung in range(MOST_DOUBLINGS)):
                total = median(partial(optimiser, shots=shots, **options), most_steps, 10 * best)
                if total < best:
                    best, choice = total, f"{shots:,} shots" + f", step {stepsize}" * bool(options)
                if total > own:
                    break
                own = total
        print_row([name, title, choice, rounded(best) if np.isfinite(best) else "-"])


def gradient(seeds: int, shots: int = 1_000) -> None:
    """Total shots × summed squared error of H4's gradient at the minimum, in successive calls."""
    problem = load("H4")
    x = problem.local_minimum(problem.start(0)).x
    device = qml.device("povm.qubit", wires=problem.wires, seed=0)
    differentiate, truth = qml.grad(problem.qnode(device, shots)), problem.gradient(x)
    costs = []
    for _ in range(seeds + 1):
        with qml.Tracker(device) as tracker:
            error = np.sum((differentiate(pnp.array(x)) - truth) ** 2)
        costs.append(tracker.totals["shots"] * error)
    model = optimisers.Grouped(problem)
    grouped = (model.rule.shape[1] * len(x) + 1) * model.groups * model.slopes(x)[1].sum()
    print_header("Cost after the first call", "Grouped")
    print_row([mean_and_error(np.array(costs[1:])), rounded(grouped)])


def fez(seeds: int) -> None:
    from qiskit_ibm_runtime.fake_provider import FakeFez

    problem, backend = load("H2"), FakeFez()
    lowest = problem.local_minimum(problem.start(0)).fun
    print_header(
        "Options", "Within", "Search", "Final", "Calibration", "Reference", "Final error (mHa)"
    )
    for options in ({"calibrate": False}, {}, {"symmetries": "auto", "reference": True}):
        runs = []
        for seed in range(seeds):
            device = qml.device(
                "povm.qubit", wires=4, device="qiskit.remote", backend=backend, seed=seed, **options
            )
            found = povm.minimize(problem.qnode(device, CAP), problem.start(seed), progress=False)
            spent = found.shots, found.final_shots, found.calibration_shots, found.reference_shots
            within = problem.exact(found.x) - lowest < problem.tolerance
            runs.append((within, *spent, 1e3 * (found.value - lowest)))
        within, *shots, errors = np.transpose(runs)
        medians = [rounded(np.median(own)) for own in shots]
        print_row([options, f"{within.sum():.0f} of {seeds}", *medians, mean_and_error(errors)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("minimize", "others", "gradient", "fez"))
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", povm.POVMWarning)
    if arguments.table == "minimize":
        counts = "Converged", "Within", "Flat", "Covered"
        print_header("Problem", *counts, "Shots", "Steps", "Final shots")
        for name in arguments.problems or NAMES:
            own_search(name, arguments.seeds)
    elif arguments.table == "others":
        print_header("Problem", "Optimiser", "Best settings", "Shots")
        for name in arguments.problems or COMPARED:
            other_searches(name, arguments.seeds)
    else:
        {"gradient": gradient, "fez": fez}[arguments.table](arguments.seeds)


if __name__ == "__main__":
    main()
