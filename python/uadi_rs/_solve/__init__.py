"""`solve`, and the shortcuts for one equation. Stored pickles name them in this module."""

from .control import discrete_riccati, riccati
from .linear import discrete_lyapunov, lyapunov, record_for, solve, start, sylvester

__all__ = [
    "discrete_lyapunov",
    "discrete_riccati",
    "lyapunov",
    "record_for",
    "riccati",
    "solve",
    "start",
    "sylvester",
]
