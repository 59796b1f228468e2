"""How many threads a call uses, ours and those of BLAS."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from ._arrays import count


def thread_count(threads: int | None) -> int:
    """`threads`, or one for each core that this process may use, which is also the most."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return cores if threads is None else min(cores, count(threads, "threads", least=1))


@cache
def _blas_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _Caps:
    """The caps of all calls in progress. BLAS has one setting a process, so the lowest holds."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.active: list[int] = []
        self.original: list[int] = []

    def change(self, cap: int, *, entering: bool) -> None:
        with self.lock:
            pools = _blas_pools().lib_controllers
            if not self.active:
                self.original = [pool.num_threads for pool in pools]
            if entering:
                self.active.append(cap)
            elif cap in self.active:
                self.active.remove(cap)
            for pool, original in zip(pools, self.original, strict=True):
                pool.set_num_threads(min([original, *self.active]))
            # Since threadpoolctl 3.8, a thread that sets a limit locks all others out until it
            # leaves a block like this one.
            with _blas_pools().limit(limits=None):
                pass


_caps = _Caps()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_caps.reset)


@contextmanager
def blas_limit(threads: int) -> Iterator[None]:
    """Cap BLAS inside the block. Its idle threads spin, and would slow ours down."""
    _caps.change(threads, entering=True)
    try:
        yield
    finally:
        _caps.change(threads, entering=False)
