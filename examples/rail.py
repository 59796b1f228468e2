"""The paper's third experiment: its three strategies on the steel profile, and our default.

python rail.py MODEL

MODEL is a rail model such as rail_79841.mat, from the demos of M-M.E.S.S.
"""

import sys
import time

import matplotlib.pyplot as plt

import uadi_rs as ua
from uadi_rs import shifts

if len(sys.argv) != 2:
    sys.exit(__doc__)
system = ua.load(sys.argv[1])
figure, axes = plt.subplots(layout="constrained")

for strategy in (
    shifts.Projection1(first_shift=-0.001),
    shifts.Projection2(first_shift=-0.001),
    shifts.Dominant(restart=21, first_shift=-0.001),
    shifts.Auto(),
):
    start = time.perf_counter()
    result = ua.solve(system, "lyapunov.P", shifts=strategy, tol=1e-8, max_steps=100, check=False)
    seconds, solution = time.perf_counter() - start, result["lyapunov.P"]
    name, steps = type(strategy).__name__, result.stats.steps
    print(f"{name:<12} {steps:>3} steps, residual {solution.residual:.1e}, {seconds:.1f} s")
    axes.semilogy(range(1, steps + 1), solution.history, label=name)

axes.set(title=f"Rail, n = {system.n:,}", xlabel="step", ylabel="relative residual")
axes.legend()
figure.savefig("rail.png")
