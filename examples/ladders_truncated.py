"""The ladders truncated to order 10, as in the paper, and by the six other methods too.

python ladders_truncated.py [SEGMENTS]
"""

import sys

import numpy as np
import scipy.linalg as la

import uadi_rs as ua

system = ua.models.ladders(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
result = ua.solve(system, gamma=2.0)
points = 1j * np.logspace(-2, 3, 300)
response = system.transfer(points)

methods = "standard self_weighted stochastic lqg hinf positive_real bounded_real"
for method in methods.split():
    reduction = ua.balanced_truncation(result, 10, method=method)
    error = np.linalg.norm(response - reduction.system.transfer(points), 2, axis=(1, 2)).max()
    print(f"{method:<14} H-infinity error {error:.1e}, own bound {reduction.error_bound:.1e}")

reduction = ua.balanced_truncation(result, 10)
reduction.plot().savefig("ladders_truncated.png")

full = system.to_scipy()
P = la.solve_continuous_lyapunov(full.A, -full.B @ full.B.T)
Q = la.solve_continuous_lyapunov(full.A.T, -full.C.T @ full.C)
exact = np.sqrt(np.sort(abs(la.eigvals(P @ Q)))[::-1][:10])
difference = abs(reduction.singular_values[:10] / exact - 1).max()
print(f"ten Hankel singular values match the dense ones to {difference:.0e}")
