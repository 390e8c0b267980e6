"""H2 with IBM Hanoi's gate and readout noise on the measurement stage, calibrated anew each run.

python -m benchmarks.readout [default] [small] [routes]

The default and the small calibration budget run on "qiskit.aer". The routes of calibration are
compared on the fast simulation of the same noise that the paper's figures use.
"""

import argparse
from functools import partial
from itertools import product

import numpy as np
import pennylane as qml

import pennylane_povm as povm
from benchmarks.hanoi import aer_options, noisy_device
from benchmarks.problems import load_problem
from benchmarks.report import over_seeds, print_header, print_row, worker_pool

SHOTS = 200_000
COLUMNS = (
    "Calibration shots",
    "RMS error, mHa",
    "Mean error",
    "Stated stderr",
    "Covered",
    "Uncalibrated error",
)


def outcome(problem, on_aer: bool, shots: int, options: dict, seed: int) -> tuple[float, ...]:
    state, exact = problem.solution
    angle = -2 * np.arctan((state[0b0011] / state[0b1100]).real)
    if on_aer:
        device = qml.device("povm.qubit", wires=4, seed=seed, **aer_options(4), **options)
    else:
        device = noisy_device(4, seed=seed, **options)

    @qml.qnode(device, shots=shots)
    def energy():
        qml.BasisState(np.array([1, 1, 0, 0]), range(4))
        qml.DoubleExcitation(angle, range(4))
        return povm.expval(problem.hamiltonian)

    result = povm.estimate(energy)()
    raw = result.record.with_calibration(None).estimate(problem.hamiltonian).value
    return result.value - exact, result.stderr, raw - exact, result.calibration_shots


def summary(columns: np.ndarray) -> list[str]:
    errors, stderr, raw = 1e3 * columns[:3]
    return [
        f"{columns[3].mean():,.0f}",
        f"{np.sqrt(np.mean(errors**2)):.2f}",
        f"{errors.mean():+.2f} ± {errors.std(ddof=1) / np.sqrt(len(errors)):.2f}",
        f"{np.sqrt(np.mean(stderr**2)):.2f}",
        f"{np.mean(np.abs(errors) <= 1.96 * stderr):.0%}",
        f"{raw.mean():+.1f}",
    ]


ON_AER = {
    "default": (SHOTS, {}),
    "small": (20_000, {"calibrate": 2_000, "shots_per_setting": 100}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*ON_AER, "routes"])
    parser.add_argument("--seeds", type=int, default=100, help="on Aer")
    parser.add_argument("--route-seeds", type=int, default=20)
    arguments = parser.parse_args()
    problem = load_problem("H2")
    with worker_pool() as pool:
        print_header("Run", "Shots", *COLUMNS)
        for row, (name, (shots, options)) in enumerate(ON_AER.items()):
            if name in arguments.parts:
                run = partial(outcome, problem, True, shots, options)
                print_row(
                    [
                        name,
                        f"{shots:,}",
                        *summary(over_seeds(pool, run, arguments.seeds, 10_000 * row)),
                    ]
                )
        if "routes" in arguments.parts:
            for family, method in product(("projective", "dilation"), ("model", "tomography")):
                options = {"family": family, "calibrate": povm.CalibrationPlan(method=method)}
                run = partial(outcome, problem, False, SHOTS, options)
                print_row(
                    [
                        f"{family}, {method}",
                        f"{SHOTS:,}",
                        *summary(over_seeds(pool, run, arguments.route_seeds)),
                    ]
                )


if __name__ == "__main__":
    main()
