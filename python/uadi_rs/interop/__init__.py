"""Working inside pyMOR. For conversions, see `System.to_pymor`, `to_control` and `to_scipy`."""

from __future__ import annotations

from typing import Any

from .._errors import import_extra

__all__ = ["pymor_solvers"]


def pymor_solvers(**options: Any) -> Any:
    """pyMOR's `MatrixEquationSolvers`, with its low-rank solvers backed by this library.

    Pass it as `matrix_equation_solvers=` of an `LTIModel`. It takes the options of `solve`, and
    keeps the factorizations of the latest model, so that its second Gramian can reuse them.
    """
    import_extra("pymor.solvers.matrix_equations.interface", "pymor", "pymor_solvers")
    from ._pymor import solvers

    return solvers(options)
