"""The grammar of the command line."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import NoReturn

from .._equations import FAMILIES
from .._errors import InputError
from .._native import __version__
from .._reduction.methods import METHODS
from ..shifts._names import BY_NAME
from . import commands


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="uadi-rs",
        description="Solve large sparse Lyapunov, Sylvester and Riccati equations; reduce models.",
        epilog="Exit status: 0 on success, 1 if a solve fails, 2 for bad input, 130 after Ctrl-C.",
    )
    top.add_argument("--version", action="version", version=f"uadi-rs {__version__}")
    subparsers = top.add_subparsers(metavar="COMMAND", required=True)

    def command(
        name: str, run: Callable[[argparse.Namespace], None], summary: str, example: str
    ) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when an option is added.
        sub = subparsers.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=f"Example: {example}",
            allow_abbrev=False,
        )
        sub.set_defaults(run=run)
        if name != "demo":
            sub.add_argument(
                "model",
                metavar="MODEL",
                help="a .mat or .npz file; a Matrix Market set, by a file, its stem, its folder or "
                "its zip archive; or a result that solve -o saved",
            )
        sub.add_argument("--json", action="store_true", help="print JSON, and nothing else")
        return sub

    solve = command(
        "solve",
        commands.solve,
        "Solve equations for a model, or go on from a saved result.",
        "uadi-rs solve rail.mat -e lyapunov lqg -o result.npz",
    )
    solve.add_argument(
        "-e",
        "--equations",
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"all (the default), sylvester, or one of {', '.join(FAMILIES)}, "
        "alone or with .P or .Q",
    )
    solve.add_argument(
        "-o",
        "--output",
        metavar="RESULT.npz",
        help="save the result, also after a failure or Ctrl-C; solve takes the file to go on",
    )
    _add_solving(solve, "the residuals and shifts")

    reduce = command(
        "reduce",
        commands.reduce,
        "Reduce a model by balanced truncation.",
        "uadi-rs reduce rail.mat --error 1e-4 -o rom.mat",
    )
    size = reduce.add_mutually_exclusive_group(required=True)
    size.add_argument("--order", type=int, metavar="R", help="the number of states to keep")
    size.add_argument("--error", type=float, metavar="E", help="the largest error bound to accept")
    reduce.add_argument(
        "--method",
        default="standard",
        metavar="M",
        help=f"one of {', '.join(METHODS)} (default: standard)",
    )
    reduce.add_argument(
        "-o", "--output", metavar="ROM.mat", help="save it as .mat, .npz, .mtx or .zip"
    )
    _add_solving(reduce, "the singular values and the frequency response")

    command("info", commands.info, "Describe a model or a saved result.", "uadi-rs info rail.mat")
    command("demo", commands.demo, "Solve all 17 equations for 102,400 states.", "uadi-rs demo")
    return top


def _add_solving(sub: argparse.ArgumentParser, plotted: str) -> None:
    sub.add_argument(
        "--plot", metavar="FILE", help=f"draw {plotted} into a .png, .svg or .pdf file"
    )
    sub.add_argument(
        "--tol", type=float, metavar="T", help="the relative residual (default: 1e-10)"
    )
    sub.add_argument("--gamma", type=float, metavar="G", help="gamma of the hinf equations")
    sub.add_argument("--max-steps", type=int, metavar="N", help="the most new steps (default: 500)")
    sub.add_argument("--shifts", metavar="S", help=f"one of {', '.join(BY_NAME)} (default: auto)")
    sub.add_argument("--threads", type=int, metavar="N", help="a cap on all threads")
