"""Running seeds on all cores, and printing Markdown tables."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import pennylane_povm as povm


def worker_pool() -> ProcessPoolExecutor:
    """One single-threaded process for each core."""
    for name in (
        "NUMBA_NUM_THREADS",
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "RAYON_NUM_THREADS",
    ):
        os.environ[name] = "1"
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), initializer=_quiet)


def _quiet() -> None:
    warnings.simplefilter("ignore", povm.POVMWarning)


def over_seeds(pool: ProcessPoolExecutor, run: Callable, seeds: int, first: int = 0) -> np.ndarray:
    """What `run(seed)` returns for each seed, as columns."""
    return np.array(
        list(pool.map(run, range(first, first + seeds), chunksize=max(1, seeds // 30)))
    ).T


def mean_and_error(values: np.ndarray) -> str:
    """The mean and its standard error, to two digits of the error."""
    error = values.std(ddof=1) / np.sqrt(len(values))
    digits = max(0, 1 - int(np.floor(np.log10(error or 1))))
    return f"{values.mean():,.{digits}f} ± {error:,.{digits}f}"


def rounded(value: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,.10f}".rstrip("0").rstrip(".")


def print_header(*titles: str) -> None:
    print()
    print_row(titles)
    print("|" + "---|" * len(titles))


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
