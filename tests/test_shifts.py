import numpy as np
import pytest
import scipy.linalg as la
from cases import changed, dense, dense_residual, unsymmetric

import uadi_rs as ua
from uadi_rs import models, shifts

STRATEGIES = ["auto", "dominant", "balanced", "alternating", "projection1", "projection2"]
STRATEGIES += ["wachspress", "heuristic"]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_each_strategy_converges_and_repeats(strategy):
    system = unsymmetric(m=2, p=3)
    first, again = (ua.solve(system, ["lyapunov", "lqg"], shifts=strategy) for _ in range(2))
    assert max(dense_residual(first, name) for name in first) < 1e-9
    assert np.array_equal(first.shifts.alpha, again.shifts.alpha)
    both = min(map(len, first.shifts))
    assert np.array_equal(first.shifts.alpha[:both], first.shifts.beta[:both])


def test_reuse_is_repeatable_whatever_the_threads_and_saves_factorizations():
    system = models.diffusion(150, 2, 100)
    one, two = (ua.solve(system, "lyapunov", threads=threads) for threads in (1, 2))
    assert one.shifts.alpha == pytest.approx(two.shifts.alpha, rel=1e-6)
    assert 3 * two.stats.factorizations <= two.stats.steps
    fresh = ua.solve(system, "lyapunov", shifts=shifts.Auto(reuse=False))
    assert fresh.stats.factorizations > 2 * two.stats.factorizations


def test_reused_real_shifts_are_evenly_spread_and_cost_few_steps():
    system = models.diffusion(150, 2)
    result = ua.solve(system, "lyapunov")
    gaps = np.diff(np.unique(np.log(-result.shifts.alpha.real)))
    assert gaps / gaps.min() == pytest.approx(np.round(gaps / gaps.min()))
    fresh = ua.solve(system, "lyapunov", shifts=shifts.Auto(reuse=False))
    assert 3 * result.stats.factorizations <= result.stats.steps <= 1.3 * fresh.stats.steps


@pytest.mark.parametrize("system", [unsymmetric(m=2, p=3), models.diffusion(60, 2, 50)], ids=repr)
@pytest.mark.parametrize(
    ("letters", "factor"),
    [("A", 1e8), ("A", 1e-8), ("E", 1e8), ("E", 1e-8), ("BC", 1e100), ("BC", 1e-100)],
)
def test_units_do_not_matter(system, letters, factor):
    scaled = changed(system, **{x: factor * getattr(system, x) for x in letters})
    plain, result = ua.solve(system, "lyapunov"), ua.solve(scaled, "lyapunov")
    assert result.stats.steps == pytest.approx(plain.stats.steps, rel=0.2)
    assert max(x.true_residual() for x in result.values()) < 2e-10


def test_the_dominant_rule_finds_the_three_peaks():
    strategy = shifts.Dominant(restart=20, first_shift=-0.001)
    result = ua.solve(
        models.triple_peak(10**4), "lyapunov.P", shifts=strategy, max_steps=70, check=False
    )
    assert result.shifts.alpha[0] == -0.001
    for pole in (-1 + 10j, -1 + 20j, -1 + 30j):
        assert abs(result.shifts.alpha - pole).min() < 0.01 * abs(pole)


def test_projection_rules_give_the_ritz_values_of_their_spaces(system):
    A, _, _, _, E = dense(system)
    start = ua.solve(system, "lyapunov.P", shifts=[-2.0], max_steps=1, check=False)["lyapunov.P"]
    for kind, space in [
        (shifts.Projection1, start.residual_factor),
        (shifts.Projection2, start.factor),
    ]:
        result = ua.solve(
            system, "lyapunov.P", shifts=kind(first_shift=-2), max_steps=3, check=False
        )
        ritz = la.eigvals(space.T @ A @ space, space.T @ E @ space)
        # Compared as polynomials, since rounding decides the order of a conjugate pair.
        assert np.poly(result.shifts.alpha[1:]) == pytest.approx(np.poly(ritz))


def test_wachspress_shifts_equioscillate_on_the_interval():
    system = ua.System(-np.diag(np.logspace(0, 4, 200)), np.ones(200))
    strategy = shifts.Wachspress(count=6, bounds=(1, 1e4))
    alpha = ua.solve(system, shifts=strategy, max_steps=6, check=False).shifts.alpha.real
    x = np.logspace(0, 4, 20001)[:, None]
    left = abs((x + alpha) / (x - alpha)).prod(axis=1)
    peaks = left[1:-1][(left[1:-1] > left[:-2]) & (left[1:-1] > left[2:])]
    assert np.r_[left[0], peaks, left[-1]] == pytest.approx(np.full(7, left[0]), rel=1e-4)


def test_a_strategy_that_does_not_suit_says_so():
    resonant = ua.System(np.kron(np.diag([1, 5, 30]), [[-0.001, 1], [-1, -0.001]]), np.ones(6))
    with pytest.raises(ua.InputError, match=r"Wachspress.*far from real"):
        ua.solve(resonant, shifts="wachspress")
    with pytest.raises(ua.ConvergenceError, match="stalled with the strategy Projection1"):
        ua.solve(resonant, shifts="projection1", max_steps=40)


def test_a_strategy_of_ones_own(system):
    class Smallest:
        def next_shifts(self, state):
            A, E, B = state.project(6)
            assert B.shape == (len(A), system.m)
            poles = la.eigvals(A, E)
            return -abs(poles)

    assert ua.solve(system, "lyapunov", shifts=Smallest()).converged


@pytest.mark.parametrize("answer", [[np.nan], [0.0], [1 + 1j], [], None, "fast"])
def test_a_bad_answer_names_the_strategy(system, answer):
    class Broken:
        def next_shifts(self, state):
            return answer

    with pytest.raises(ua.InputError, match="Broken"):
        ua.solve(system, "lyapunov", shifts=Broken())


@pytest.mark.parametrize(
    "given", [[-1 + 2j, -3], [-1 - 2j, -1 + 2j, -3], [-1 + 2j, -1 - 2j, -3 + 1e-14j]]
)
def test_lists_are_cycled_and_pairs_never_split(system, given):
    result = ua.solve(system, "lyapunov.P", shifts=given, max_steps=7, check=False)
    assert result.shifts.alpha.tolist() == [-1 + 2j, -1 - 2j, -3] * 2
    assert len(result.shifts.beta) == 0
    assert (
        result.extend(max_steps=3, check=False).shifts.alpha.tolist() == [-1 + 2j, -1 - 2j, -3] * 3
    )


def test_a_finished_side_stops_and_replays_when_it_resumes():
    A = -np.diag(np.logspace(0, 5, 80))
    system = ua.System(A, np.ones(80), np.r_[1, 1, np.zeros(78)])
    result = ua.solve(system, "lyapunov")
    assert len(result.shifts.beta) < len(result.shifts.alpha)
    more = result.extend(tol=1e-20, check=False)
    assert len(more.shifts.beta) > len(result.shifts.beta)
    assert np.array_equal(more.shifts.alpha[: len(more.shifts.beta)], more.shifts.beta)
    assert dense_residual(result.extend("sylvester"), "sylvester") < 1e-10


def test_sylvester_can_be_added_after_unequal_shifts(system):
    lists = {"alpha": [-2, -3 + 4j], "beta": [-5 + 1j]}
    start = ua.solve(system, "lyapunov", shifts=lists, max_steps=4, check=False)
    assert dense_residual(start.extend("sylvester", shifts="auto"), "sylvester") < 1e-9


def test_an_equation_without_a_solution_stops_steering(system):
    active = changed(system, C=-60 * system.C)
    everything = ua.solve(active)
    assert "not passive" in everything.skipped["positive_real.P"]
    assert everything.stats.steps <= ua.solve(active, list(everything)).stats.steps + 15
