"""The paper's first experiment: all 17 equations for two RLC ladders, in 50 steps.

python ladders.py [SEGMENTS]
"""

import sys

import uadi_rs as ua

system = ua.models.ladders(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
weights = {"gamma": (2, 3), "S1": [[1, 1], [0, -1]], "S2": [[1, 1], [1, -1]]}

papers = ua.shifts.Balanced(restart=10, first_shift=-0.001)
result = ua.solve(system, shifts=papers, tol=0, max_steps=50, check=False, **weights)
residuals = [solution.residual for solution in result.values()]
print(f"the paper's shifts: residuals from {min(residuals):.0e} to {max(residuals):.0e}")
result.plot().savefig("ladders.png")

print(ua.solve(system, **weights))
