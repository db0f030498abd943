"""What ``import control_sg`` adds to ``import control``, each in a fresh process.

Run with ``python -m tests.benchmarks.imports``.
"""

import subprocess
import sys

import numpy as np

SCRIPT = """
from time import perf_counter as now
start = now()
import control
base = now()
import control_sg
imported = now()
control_sg.sg_plot, control_sg.sg_feedback_margin
print(base - start, imported - base, now() - base)
"""

if __name__ == "__main__":
    runs = [subprocess.check_output([sys.executable, "-c", SCRIPT]).split() for _ in range(7)]
    base, imported, used = np.array(runs, float).min(axis=0)
    print(f"import control: {base:.2f} s; control_sg adds {imported / base:.1%}")
    print(f"with its main functions loaded, it adds {used / base:.1%}")
