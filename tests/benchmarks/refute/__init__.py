"""A campaign that tries to refute the package's certificates; see `__main__` for how to run it.

Each system is drawn twice from the same numbers: as a user would write it for the package
(`draw_linear`, `draw_nonlinear`), and as a `model.Model` that the campaign wires itself. `families`
asks the package for a claim, and `judge` compares it with the model's poles and frequency response
(`spectrum`) and with its trajectories (`simulate`). Only `draw_*`, `families` and `trial` import
the package.
"""
