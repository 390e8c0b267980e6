"""The shots of a whole VQE: `povm.minimize`, other optimisers, one gradient, and a noisy chip.

python -m benchmarks.vqe minimize [PROBLEM ...]
python -m benchmarks.vqe others [PROBLEM ...]  # after pip install excitationsolve
python -m benchmarks.vqe real
python -m benchmarks.vqe gradient
python -m benchmarks.vqe fez [PROBLEM ...]

A run has succeeded if the exact energy of its parameters is within the tolerance of the minimum.
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from itertools import islice

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

import pennylane_povm as povm
from benchmarks import optimisers
from benchmarks.ansatze import COMPARED, NAMES, load
from benchmarks.report import (
    mean_and_error,
    over_seeds,
    print_header,
    print_row,
    rounded,
    worker_pool,
)

CAP = 30_000_000
# Each optimiser with its step sizes, the shots that it tries first, and the most steps of a run.
OTHERS = {
    "gradient descent": (optimisers.gradient_descent, (0.1, 0.2, 0.4, 0.8, 1.6), 8, 100),
    "ShotAdaptiveOptimizer": (optimisers.shot_adaptive, (0.5, 0.9), 2, 400),
    "ExcitationSolve": (optimisers.excitation_solve, (None,), 16, 12),
}
MOST_DOUBLINGS = 14


def one_search(name: str, seed: int) -> tuple[float, ...]:
    problem = load(name)
    qnode = problem.qnode(qml.device("povm.qubit", wires=problem.wires, seed=seed), CAP)
    began = time.process_time()
    found = povm.minimize(qnode, problem.start(seed), problem.tolerance, progress=False)
    seconds, within = time.process_time() - began, problem.is_within(found.x)
    covered = abs(found.value - problem.exact(found.x)) < 1.96 * found.stderr
    counted = found.converged, within, found.converged and not within, covered
    return (*counted, np.size(found.x), len(found.history), found.shots, seconds)


def own_searches(names: Sequence[str], seeds: int) -> None:
    counted = "Converged", "Within", "Wrongly converged", "Covered"
    print_header("Problem", "Parameters", "Seeds", *counted, "Steps", "Shots", "CPU seconds")
    with worker_pool() as pool:
        for name in names:
            runs = over_seeds(pool, partial(one_search, name), seeds)
            size, *medians = map(rounded, np.median(runs[4:], axis=1))
            print_row([name, size, seeds, *runs[:4].sum(axis=1).astype(int), *medians])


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


def real_descent(seeds: int, name: str = "H3+", shots: int = 128, stepsize: float = 0.4) -> None:
    """Gradient descent on default.qubit itself, beside the model of it at the same settings."""
    problem = load(name)
    model, x0 = optimisers.Grouped(problem), problem.start(0)
    goal = problem.local_minimum(x0).fun + problem.tolerance
    problem.hamiltonian.compute_grouping()

    def on_the_device(seed: int):
        device, x = qml.device("default.qubit", seed=seed), pnp.array(x0)
        qnode = qml.transforms.split_non_commuting(problem.qnode(device, shots), "qwc")
        optimiser = qml.GradientDescentOptimizer(stepsize)
        with qml.Tracker(device) as tracker:
            while True:
                x = optimiser.step(qnode, x)
                yield np.array(x), tracker.totals["shots"]

    def modelled(seed: int):
        return optimisers.gradient_descent(model, x0, np.random.default_rng(seed), shots, stepsize)

    print_header("Gradient descent", "Seeds", "Median shots", "Quartiles")
    for title, steps, count in ("run", on_the_device, seeds), ("computed", modelled, 200):
        totals = [arrival(islice(steps(seed), 100), model, goal, CAP) for seed in range(count)]
        low, median, high = map(rounded, np.quantile(totals, [0.25, 0.5, 0.75], method="lower"))
        print_row([title, count, median, f"{low} to {high}"])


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


def fez(name: str, seeds: int) -> None:
    from qiskit_ibm_runtime.fake_provider import FakeFez

    problem, backend = load(name), FakeFez()
    lowest = problem.local_minimum(problem.start(0)).fun
    for options in ({}, {"symmetries": "auto", "reference": True}):
        runs = []
        for seed in range(seeds):
            settings = {"device": "qiskit.remote", "backend": backend, "seed": seed, **options}
            device = qml.device("povm.qubit", wires=problem.wires, **settings)
            found = povm.minimize(problem.qnode(device, CAP), problem.start(seed), progress=False)
            errors = 1e3 * (np.array([problem.exact(found.x), found.value]) - lowest)
            further = found.final_shots + found.calibration_shots + found.reference_shots
            runs.append((found.converged, found.shots, further, *errors))
        converged, search, further, point, value = np.transpose(runs)
        counts = [int(own.sum()) for own in (converged, point < 1e3 * problem.tolerance)]
        medians = [rounded(np.median(own)) for own in (search, further)]
        print_row([name, options, seeds, *counts, *medians, *map(mean_and_error, (point, value))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("minimize", "others", "real", "gradient", "fez"))
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", povm.POVMWarning)
    if arguments.table == "minimize":
        own_searches(arguments.problems or NAMES, arguments.seeds)
    elif arguments.table == "others":
        print_header("Problem", "Optimiser", "Best settings", "Shots")
        for name in arguments.problems or COMPARED:
            other_searches(name, arguments.seeds)
    elif arguments.table == "fez":
        shots, errors = ("Search", "Other shots"), ("Point (mHa)", "Value (mHa)")
        print_header("Problem", "Options", "Seeds", "Converged", "Within", *shots, *errors)
        for name in arguments.problems or ("H2", "H3+"):
            fez(name, arguments.seeds)
    else:
        {"gradient": gradient, "real": real_descent}[arguments.table](arguments.seeds)


if __name__ == "__main__":
    main()
