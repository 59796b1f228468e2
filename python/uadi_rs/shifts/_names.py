"""The names that the `shifts` option takes."""

from collections.abc import Callable

from ._auto import Auto
from ._projection import Alternating, Balanced, Dominant, Projection1, Projection2
from ._spectrum import Heuristic, Wachspress
from ._state import Strategy

BY_NAME: dict[str, Callable[..., Strategy]] = {
    "auto": Auto,
    "dominant": Dominant,
    "balanced": Balanced,
    "alternating": Alternating,
    "projection1": Projection1,
    "projection2": Projection2,
    "wachspress": Wachspress,
    "heuristic": Heuristic,
}
