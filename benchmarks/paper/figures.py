"""Reproduce the three result figures of Glos et al., arXiv:2208.07817.

python -m benchmarks.paper.figures [--quick]

Every finished run is kept in the output folder, so an interrupted call resumes where it stopped.
"""

import argparse
import zlib
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from tqdm import tqdm

from benchmarks.paper.curves import DEFAULTS, FIGURES, run
from benchmarks.paper.states import PANELS
from benchmarks.report import print_header, print_row, worker_pool
from pennylane_povm.core.files import atomic_write

ACCURACY = 1.59e-3
TITLES = {
    "sto-3g": "4 qubits",
    "6-31g": "6 qubits",
    "parity": "parity",
    "bravyi_kitaev": "Bravyi-Kitaev",
}


def run_name(figure: str, curve: str, panel: tuple[str, str], index: int) -> str:
    # Our defaults use no ancilla, so both noisy figures show the same runs.
    group = figure.split("-")[0] if curve == DEFAULTS else figure
    return "_".join([group, curve.replace(",", "").replace(" ", "-"), *panel, f"{index}.npy"])


def run_and_keep(path: Path, figure: str, curve: str, panel: tuple[str, str], shots: int) -> None:
    history = run(figure, curve, panel, shots, seed=[zlib.crc32(path.name.encode())])
    with atomic_write(path) as stream:
        np.save(stream, history)


def shots_to_accuracy(shots: np.ndarray, errors: np.ndarray) -> str:
    """Where the mean absolute error stays below the line, from errors (runs, rounds)."""
    mean = np.abs(errors).mean(axis=0)
    if mean[-1] <= ACCURACY:
        above = np.flatnonzero(mean > ACCURACY)
        if not len(above):
            return f"< {shots[0]:,.0f}"
        around = [above[-1] + 1, above[-1]]
        found = np.exp(np.interp(np.log(ACCURACY), np.log(mean[around]), np.log(shots[around])))
        return f"{float(f'{found:.2g}'):,.0f}"
    bias, spread = errors[:, -1].mean(), errors[:, -1].std(ddof=1)
    if abs(bias) - 3 * spread / np.sqrt(len(errors)) > ACCURACY:
        return f"never (bias {1e3 * bias:.0f} mHa)"
    return f"{float(f'{shots[-1] * (mean[-1] / ACCURACY) ** 2:.2g}'):,.0f}*"


def draw(figure: str, data: dict, path: Path) -> None:
    canvas, grid = pyplot.subplots(
        2, 2, figsize=(9, 6.8), sharex=True, sharey="row", layout="constrained"
    )
    for ax, panel in zip(grid.ravel(), dict.fromkeys(panel for _, panel in data), strict=False):
        for number, curve in enumerate(FIGURES[figure]):
            shots, errors, stderr = data[curve, panel]
            colour = "black" if curve == DEFAULTS else f"C{number}"
            mean, band = (
                np.abs(errors).mean(axis=0),
                np.abs(errors).std(axis=0) / np.sqrt(len(errors)),
            )
            ax.loglog(shots[0], mean, color=colour, label=curve)
            ax.fill_between(
                shots[0], mean - band, mean + band, color=colour, alpha=0.2, linewidth=0
            )
            ax.loglog(shots[0], stderr.mean(axis=0), "--", color=colour, linewidth=1)
        ax.plot([], [], "--", color="grey", linewidth=1, label="estimated standard error")
        ax.axhline(ACCURACY, color="grey", linestyle=":", label="1.59 mHa")
        ax.set_title(", ".join(TITLES[part] for part in panel))
    canvas.supxlabel("measurement shots")
    canvas.supylabel("mean absolute error (Ha)")
    canvas.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    canvas.savefig(path, dpi=100)
    pyplot.close(canvas)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 short runs of one panel")
    parser.add_argument("--runs", type=int, default=40, help="of each curve")
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    arguments = parser.parse_args()
    runs, shots, panels = (
        (2, 13_000, PANELS[:1]) if arguments.quick else (arguments.runs, 364_000, PANELS)
    )
    folder = arguments.output / ("quick" if arguments.quick else "full")
    (folder / "runs").mkdir(parents=True, exist_ok=True)

    wanted = {
        folder / "runs" / run_name(figure, curve, panel, index): (figure, curve, panel, shots)
        for index, figure, panel in product(range(runs), FIGURES, panels)
        for curve in FIGURES[figure]
    }
    with worker_pool() as pool:
        jobs = [
            pool.submit(run_and_keep, path, *job)
            for path, job in wanted.items()
            if not path.exists()
        ]
        try:
            for job in tqdm(jobs, unit="run", disable=None):
                job.result()
        finally:
            pool.shutdown(cancel_futures=True)

    print("Shots until the mean absolute error is 1.59 mHa; * is extrapolated as 1 / √shots.")
    print_header(
        "Figure", "Curve", *(", ".join(TITLES[part] for part in panel) for panel in panels)
    )
    for figure, curves in FIGURES.items():
        data = {
            (curve, panel): np.stack(
                [np.load(folder / "runs" / run_name(figure, curve, panel, i)) for i in range(runs)],
                axis=1,
            )
            for curve, panel in product(curves, panels)
        }
        draw(figure, data, folder / f"{figure}.png")
        for curve in curves:
            cells = (shots_to_accuracy(data[curve, p][0, 0], data[curve, p][1]) for p in panels)
            print_row([figure, curve, *cells])
    print(f"\nThe figures are in {folder}.")


if __name__ == "__main__":
    main()
