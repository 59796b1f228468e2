"""How many threads a call uses, ours and those of BLAS."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from .arrays import count


def thread_count(threads: int | None) -> int:
    """`threads`, but no more than the cores. By default, as many as a CPU quota leaves busy."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    if threads is None:
        return min(cores, cpu_quota() or cores)
    return min(cores, count(threads, "threads", least=1))


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """The cores' worth of time that this process's cgroups allow, rounded up."""

    def words(file: Path) -> list[str]:
        try:
            return file.read_text().split()
        except OSError:
            return []

    quotas = []
    for line in words(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 1 has a folder for each controller, and version 2 one for all.
        mount = root / "sys/fs/cgroup" / ("cpu" if controllers else "")
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            numbers = [word for name in names for word in words(mount / folder / name)]
            if len(numbers) == 2 and all(word.isdigit() for word in numbers):
                quotas.append(math.ceil(int(numbers[0]) / int(numbers[1])))
    return min(quotas, default=None)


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


@contextmanager
def blas_limit_changed(held: int, threads: int) -> Iterator[None]:
    """Inside a `blas_limit(held)`, for dense work during which our own threads rest."""
    with blas_limit(threads):
        _caps.change(held, entering=False)
        try:
            yield
        finally:
            _caps.change(held, entering=True)
