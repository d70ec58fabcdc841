"""Compile kernels with numba, and run them on several threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

_BLOCK = 8192
# Kernels are handed their scratch arrays, so they need no reference counts. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}, "_nrt": False}


def formula(function: F) -> F:
    """A plain Python function that kernels can call too. Keep it in the kernel's file, whose date keys the cache."""
    # Inlining turns the particle indices into constants, which doubles the speed of the amplitudes.
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def kernel(function: F) -> F:
    """Compile on first use, without the interpreter lock, and cache on disk if any cache folder is writable."""
    try:
        return cast(F, numba.njit(nogil=True, cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(F, numba.njit(nogil=True, **_OPTIONS)(function))


def in_blocks(work: Callable[[int, int], None], n: int) -> None:
    """Call `work(start, stop)` over `n` rows, on at most NUMBA_NUM_THREADS threads.

    The threads live for this call only. Unlike numba's own pools, that is safe after a fork and among other threads.
    """
    starts = range(0, n, _BLOCK)
    stops = [min(start + _BLOCK, n) for start in starts]
    threads = min(numba.config.NUMBA_NUM_THREADS, len(starts))  # type: ignore[attr-defined]
    if threads <= 1:
        list(map(work, starts, stops))
        return
    pool = ThreadPoolExecutor(threads)
    try:
        list(pool.map(work, starts, stops))
    finally:
        pool.shutdown(cancel_futures=True)
