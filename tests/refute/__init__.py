"""A campaign that tries to refute the package's certificates; `__main__` says how to run it.

Each system is drawn twice from the same numbers (`draw_linear`, `draw_nonlinear`): as a user would
write it for the package, and as a `model.Model` that the campaign wires itself. The `families` ask
the package for a result, `claims` reads what it promises, and `judge` compares that with the
model's poles and frequency response (`spectrum`) and with its trajectories (`simulate`, `laws`).
Neither the judge nor anything that it uses imports the package.
"""
