import os
import sys
from contextlib import nullcontext

import pytest
from cases import unsymmetric

import uadi_rs as ua
from uadi_rs._base.threads import blas_limit

os.environ["MPLBACKEND"] = "agg"

ALL_OPTIONS = {"gamma": (2.0, 3.0), "S1": [[1, 1], [0, -1]], "S2": [[1, 1], [1, -1]]}


@pytest.fixture(scope="session", autouse=True)
def _workers_do_not_fight_for_cores():
    """Threads of BLAS spin while they wait, which can slow another worker tenfold."""
    with blas_limit(1) if "PYTEST_XDIST_WORKER" in os.environ else nullcontext():
        yield


@pytest.fixture(scope="session")
def system():
    return unsymmetric()


@pytest.fixture(scope="session")
def options():
    return dict(ALL_OPTIONS)


@pytest.fixture(scope="session")
def result(system, options):
    """All 17 equations on a model in which nothing is symmetric."""
    return ua.solve(system, **options)


@pytest.fixture(params=["double", "single"])
def precision(request, monkeypatch):
    """Makes each in turn pay on any model."""
    price = 1e-9 if request.param == "single" else 1e9
    monkeypatch.setattr("uadi_rs._pencil.precision._OPERATIONS_PER_ENTRY", price)
    return request.param


@pytest.fixture(autouse=True)
def _no_figure_stays_open():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
