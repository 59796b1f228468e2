"""Each benchmark times one call of ours, and records beside it the peers timed in the same run."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from typing import Any

import pytest
from measuring import timed
from pymor.core.logger import set_log_levels

set_log_levels({"pymor": "ERROR"})


@pytest.fixture
def ours(benchmark: Any) -> Callable[..., Any]:
    """Times a call, and returns its answer."""

    def run(work: Callable[[], Any], rounds: int = 5) -> Any:
        return benchmark.pedantic(work, rounds=rounds)

    return run


@pytest.fixture
def in_turns(benchmark: Any) -> Callable[..., Any]:
    """Times a call, its `baseline` and any others in turns, so that a busy spell slows all."""

    def run(
        work: Callable[[], Any],
        baseline: Callable[[], Any],
        rounds: int = 5,
        **others: Callable[[], Any],
    ) -> Any:
        calls = {**others, "baseline": baseline}
        seconds: dict[str, list[float]] = {name: [] for name in calls}

        def time_the_rest() -> None:
            for name, call in calls.items():
                seconds[name].append(timed(call, 1)[0])

        answer = benchmark.pedantic(work, setup=time_the_rest, rounds=rounds)
        benchmark.extra_info.update({name: statistics.median(x) for name, x in seconds.items()})
        return answer

    return run


@pytest.fixture
def notes(benchmark: Any) -> dict[str, Any]:
    """What goes into the JSON beside the time. `report.py` turns it into tables."""
    info: dict[str, Any] = benchmark.extra_info
    return info
