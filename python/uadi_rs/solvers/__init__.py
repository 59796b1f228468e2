"""Other sparse solvers, ready to pass as ``linear_solver=``."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._serial import Pardiso, SuperLU

if _TYPE_CHECKING:
    from ._mumps import Mumps
else:

    def __getattr__(name: str) -> object:
        if name != "Mumps":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ._mumps import Mumps, divide_the_ranks

        divide_the_ranks()
        return Mumps


__all__ = ["Mumps", "Pardiso", "SuperLU"]
