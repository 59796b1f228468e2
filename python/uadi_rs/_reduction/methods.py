"""A truncation method is a pair of families and an error bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array


@dataclass(frozen=True)
class Method:
    P: str
    Q: str
    #: What each dropped σ adds, given β = √(1 − γ⁻²).
    term: Callable[[Array, float], Array]
    #: Whether the bound is Π(1 + term) − 1, and not Σ term.
    is_product: bool = False
    #: Whether the reduced model is stable in theory.
    keeps_stability: bool = True

    @property
    def equations(self) -> list[str]:
        return [f"{self.P}.P", f"{self.Q}.Q"]

    def bounds(self, values: Array, beta: float) -> Array:
        """The bound for each order from 0 to the number of singular values."""
        with np.errstate(all="ignore"):
            terms = self.term(values, beta)
            tails = np.cumsum((np.log1p(terms) if self.is_product else terms)[::-1])[::-1]
            return np.append(np.expm1(tails) if self.is_product else tails, 0.0)


def _twice(values: Array, beta: float) -> Array:
    return 2 * values


def _coprime(values: Array, beta: float) -> Array:
    return np.asarray(2 * beta * values / np.hypot(1, beta * values))


def _self_weighted(values: Array, beta: float) -> Array:
    return np.asarray(2 * values * (np.hypot(1, values) + values))


def _stochastic(values: Array, beta: float) -> Array:
    return np.where(values < 1, 2 * values / (1 - values), np.inf)


METHODS = {
    "standard": Method("lyapunov", "lyapunov", _twice),
    "self_weighted": Method("lyapunov", "minimum_phase", _self_weighted, is_product=True),
    "stochastic": Method("lyapunov", "spectral", _stochastic, is_product=True),
    "lqg": Method("lqg", "lqg", _coprime, keeps_stability=False),
    "hinf": Method("hinf", "hinf", _coprime, keeps_stability=False),
    "positive_real": Method("positive_real", "positive_real", _twice),
    "bounded_real": Method("bounded_real", "bounded_real", _twice),
}
