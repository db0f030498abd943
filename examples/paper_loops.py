"""The paper's three loops. With its quadratic storage, the second cannot be certified.

The paper prints 0.66 for the third; see _paper.py for the misprint that stands in the way.
"""

from _paper import L, P, R, save

import control_sg as sg

results = sg.sg_feedback_margin([R, P, P], [L, L, R], storage="quadratic")
for result in results:
    print(result, end="\n\n")
save(results.plot().figure, "paper_loops.png")
