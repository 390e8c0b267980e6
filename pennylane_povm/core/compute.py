"""Compilation and threads, shared by all kernels."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from threading import Lock
from types import FunctionType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import typeof_impl
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Out = TypeVar("Out")

# Reordering sums lets loops use vector instructions. NaN and infinity keep their meaning.
_REORDERING = {"reassoc", "contract"}
_TINY, _SMALL = 100, 50_000  # entries of a call's largest array
_PATIENCE = 1.0  # seconds of interpreting a kernel, which is about what compiling it takes
# A limit holds for the whole process. With one stack, the last thread to leave lifts it.
_BLAS_LIMITS: list[Any] = []
_BLAS_LOCK = Lock()


class _Kernel:
    """A function that is compiled once that pays, so that a small problem never waits for it.

    The interpreter cannot reorder sums. So the calls that it may take, whose arrays have at most
    `small` entries, go to a version that keeps their order. They give the same bits either way.
    """

    def __init__(self, function: Any, small: int, reorders: bool) -> None:
        self.function, self._small, self._reorders, self._spent = function, small, reorders, 0.0

    def __call__(self, *arguments: Any) -> Any:
        if _largest(arguments) > self._small:
            return self.compiled(*arguments)
        if self._spent >= _PATIENCE or self._is_on_disk or self.in_order.signatures:
            return self.in_order(*arguments)
        began = time.thread_time()
        with np.errstate(all="ignore"):
            found = self.interpreted(*arguments)
        self._spent += time.thread_time() - began
        return found

    @cached_property
    def compiled(self) -> Any:
        return _compile(self.function, _REORDERING if self._reorders else False)

    @cached_property
    def in_order(self) -> Any:
        return _compile(self._calling("in_order"), False) if self._reorders else self.compiled

    @cached_property
    def interpreted(self) -> Any:
        return self._calling("interpreted") if self._reorders else self.function

    @cached_property
    def _is_on_disk(self) -> bool:
        folder, name = self.in_order.stats.cache_path, self.in_order.py_func.__qualname__
        return folder is not None and any(Path(folder).glob(f"*.{name}-*.nbi"))

    def _calling(self, version: str) -> Any:
        """A copy of the function that calls this version of other kernels."""
        own, names = self.function, dict(self.function.__globals__)
        for name in own.__code__.co_names:
            if isinstance(names.get(name), _Kernel):
                names[name] = getattr(names[name], version)
        copy = FunctionType(own.__code__, names, None, own.__defaults__, own.__closure__)
        copy.__qualname__ += f"_{version}"  # names its files in the cache
        return copy


@typeof_impl.register(_Kernel)
def _type_in_another_kernel(value: _Kernel, context: Any) -> Any:
    return typeof_impl(value.compiled, context)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of arrays, whose sums may be reordered. Toy sizes are interpreted."""
    return _Kernel(function, _TINY, reorders=True)


def ordered_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile one that gains nothing from reordering, and whose work is in step with its arrays."""
    return _Kernel(function, _SMALL, reorders=False)


def _compile(function: Any, fastmath: set[str] | bool) -> Any:
    """Compile on first use, and keep the machine code on disk where some folder is writable."""
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no writable cache folder
        return numba.njit(**options)(function)


def _largest(arguments: tuple[Any, ...]) -> int:
    sizes = (_largest(a) if isinstance(a, tuple) else getattr(a, "size", 0) for a in arguments)
    return max(sizes, default=0)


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
