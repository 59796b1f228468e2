"""The picture in the README: a steel block and its reduced model.

python overview.py [CELLS ALONG THE BLOCK]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import uadi_rs as ua

length = int(sys.argv[1]) if len(sys.argv) > 1 else 30
block = ua.models.block((length, length // 5, length // 10), ratio=0.01)
reduction = ua.balanced_truncation(block, error=1e-9, keep_structure=True)
figure, axes = plt.subplots(figsize=(8, 3.8), layout="constrained")
reduction.plot(np.geomspace(200, 2e5, 8 * length + 20), ax=axes)
axes.set(title="A steel block, from force to displacement", ylabel="gain (m/N)")
figure.savefig("overview.png", dpi=100, metadata={"Software": None})
