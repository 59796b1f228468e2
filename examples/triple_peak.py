"""The paper's second experiment: the shifts find the peaks, and Sylvester needs α = β.

python triple_peak.py [STATES]
"""

import sys

import matplotlib.pyplot as plt

import uadi_rs as ua
from uadi_rs import shifts

n = int(sys.argv[1]) if len(sys.argv) > 1 else 10**6
peaks = {"alpha": (10, 20, 30), "beta": (40, 50, 60)}
first, second = (ua.models.triple_peak(n, frequencies) for frequencies in peaks.values())
options = {"system2": second, "tol": 0, "max_steps": 70, "check": False}
figure, (gramians, plane, sylvester) = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")


def show(axes: plt.Axes, label: str, solution: ua.Solution) -> None:
    axes.semilogy(range(1, len(solution.history) + 1), solution.history, label=label)
    print(f"{solution.name:<11} {label:<20} residual {solution.residual:.1e}")


for kind in (shifts.Projection1, shifts.Projection2, shifts.Dominant):
    result = ua.solve(first, "lyapunov", shifts=kind(first_shift=-0.001), **options)
    show(gramians, f"{kind.__name__}, P", result["lyapunov.P"])
    show(gramians, f"{kind.__name__}, Q", result["lyapunov.Q"])

for (name, frequencies), taken in zip(peaks.items(), result.shifts, strict=True):
    poles = [complex(-1, frequency) for frequency in frequencies]
    miss = max(abs(taken - pole).min() / abs(pole) for pole in poles)
    print(f"{name} comes within {miss:.0e} of each of its three poles")
    plane.semilogx(-taken.real, abs(taken.imag), "o", fillstyle="none", label=name)
    plane.plot([1] * 3, frequencies, "kx")

# Without Sylvester, each system took its own shifts. Adding it afterwards takes no solve.
unequal = result.extend("sylvester", max_steps=0, check=False)
show(sylvester, "Dominant, α ≠ β", unequal["sylvester"])
equal = ua.solve(first, "sylvester", shifts=shifts.Alternating(first_shift=-0.001), **options)
show(sylvester, "Alternating, α = β", equal["sylvester"])

gramians.set(title="Lyapunov", xlabel="step", ylabel="relative residual")
plane.set(title="Dominant shifts, and the poles (×)", xlabel="−Re", ylabel="Im")
sylvester.set(title="Sylvester", xlabel="step")
for axes in figure.axes:
    axes.legend()
figure.savefig("triple_peak.png")
