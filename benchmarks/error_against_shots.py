"""The README's picture: the error of LiH's energy, beside grouping and classical shadows.

python -m benchmarks.error_against_shots [--seeds 40]
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pennylane as qml
from matplotlib import pyplot

from benchmarks.problems import Problem, load_problem
from benchmarks.report import over_seeds, print_header, print_row, rounded, worker_pool

SHOTS = np.array([1_000, 10_000, 100_000, 1_000_000])
PICTURE = Path(__file__).parents[1] / "docs/figures/error-against-shots.png"


def shadow_cost(problem: Problem) -> float:
    """The exact variance of one shot of a classical shadow.

    Two terms are seen together only if their letters agree wherever both have one. Each such wire
    then triples the mean product of their weights.
    """
    square = qml.pauli.PauliSentence()
    for (first, a), (second, b) in product(problem.terms, repeat=2):
        common = first.keys() & second.keys()
        if all(first[wire] == second[wire] for wire in common):
            rest = {wire: p for wire, p in {**first, **second}.items() if wire not in common}
            square[qml.pauli.PauliWord(rest)] += a * b * 3 ** len(common)
    return problem.mean(square.items()) - problem.mean(problem.terms) ** 2


def error(problem: Problem, shots: int, seed: int) -> float:
    return problem.estimate(shots, seed=seed).value - problem.solution[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    seeds, problem = parser.parse_args().seeds, load_problem("LiH")
    peers = {"classical shadows": shadow_cost(problem), "grouping": problem.grouped_cost}
    with worker_pool() as pool:
        runs = [over_seeds(pool, partial(error, problem, int(n)), seeds, int(n)) for n in SHOTS]
    squares = np.square(runs)
    ours = np.sqrt(squares.mean(axis=1))
    print_header("Method", "Shots × mean squared error")
    for row in [*peers.items(), ("povm.qubit", np.mean(ours**2 * SHOTS))]:
        print_row([row[0], rounded(row[1])])

    figure, ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")
    for (name, cost), colour in zip(peers.items(), ("C2", "C1"), strict=True):
        ax.loglog(SHOTS, 1e3 * np.sqrt(cost / SHOTS), color=colour, label=f"PennyLane's {name}")
    spread = squares.std(axis=1, ddof=1) / np.sqrt(seeds) / (2 * ours)
    ax.errorbar(SHOTS, 1e3 * ours, 1e3 * spread, fmt="o-", color="C0", label='"povm.qubit"')
    ax.axhline(1.6, color="grey", linestyle=":")
    ax.annotate("chemical accuracy", (SHOTS[0], 1.75), color="dimgrey")
    ax.set(xlabel="shots in all", ylabel="RMS error of the energy, mHa")
    ax.set_title("LiH on 12 qubits, noiseless simulator")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.legend()
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()
