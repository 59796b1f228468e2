"""The progress bar."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(tol: float, *, shown: bool) -> Iterator[Callable[[int, float], None]]:
    """Yields a function of the step and the worst residual. The bar fills by digits gained."""
    if not shown:
        yield lambda step, residual: None
        return
    from tqdm import tqdm

    digits = max(-math.log10(max(tol, 1e-32)), 1e-3)
    layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"
    with tqdm(total=1.0, bar_format=layout, miniters=0) as bar:

        def update(step: int, residual: float) -> None:
            done = min(max(-math.log10(max(residual, 1e-300)) / digits, 0.0), 1.0)
            bar.set_description_str(f"step {step}, residual {residual:.1e}", refresh=False)
            bar.n = done
            bar.update(0)

        yield update
