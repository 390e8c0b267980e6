"""Compilation and threads, shared by all kernels."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Out = TypeVar("Out")

# Reordering sums lets loops use vector instructions. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
# A limit holds for the whole process. With one stack, the last thread to leave lifts it.
_BLAS_LIMITS: list[Any] = []
_BLAS_LOCK = Lock()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk where some folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no writable cache folder
        return numba.njit(**_OPTIONS)(function)


def thread_count() -> int:
    """All cores, or as many as the environment variable NUMBA_NUM_THREADS allows."""
    if (count := numba.config.NUMBA_NUM_THREADS) > 0:  # Braket's simulator overwrites it with -1
        return count
    return int(os.environ.get("NUMBA_NUM_THREADS", numba.config.NUMBA_DEFAULT_NUM_THREADS))


def map_threads(function: Callable[[Item], Out], items: Sequence[Item], heavy: bool) -> list[Out]:
    """Apply `function` to each item, on threads if the work is `heavy` enough to repay them.

    Plain threads, unlike numba's own, are safe after a fork and inside other thread pools.
    """
    if not heavy or len(items) < 2 or thread_count() == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(thread_count()) as pool:
        return list(pool.map(function, items))


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread: our matrices are small, and its threads would fight ours."""
    with _BLAS_LOCK:
        _BLAS_LIMITS.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _BLAS_LOCK:
            _BLAS_LIMITS.pop().restore_original_limits()
