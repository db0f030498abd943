"""The figures of a system or a result: what must be the same after it is stored and opened."""

from numbers import Number

import numpy as np

NAMES = """
    name sysname sysnames input_labels output_labels nstates dt integrators unstable_poles
    certified conditional unstable hard incremental exact status test reason assumptions notes
    gain area margin distance gain_bound gain_margin lower_gain_margin gains lower upper intervals
    pole growth period omega margins points weights time outputs event_times frdata Q S R
"""


def figures(stored):
    """Return the public attributes that are text or numbers, in a form that JSON can hold."""
    values = {name: _plain(getattr(stored, name, None)) for name in NAMES.split()}
    for k, item in enumerate(stored if isinstance(stored, list) else ()):
        values |= {f"{k}.{name}": x for name, x in figures(item).items()}
    return {"class": type(stored).__name__} | {k: x for k, x in values.items() if x is not None}


def _plain(value):
    if isinstance(value, str | bool):
        return value
    if not isinstance(value, Number | list | tuple | np.ndarray):
        return None
    array = np.ravel(value)
    if array.dtype.kind == "U":
        return "\n".join(value)
    if array.dtype.kind not in "biufc":
        return None
    # A dozen entries stand for a long array.
    array = array[:: len(array) // 12 + 1]
    return (np.append(array.real, array.imag) if array.dtype.kind == "c" else array + 0.0).tolist()
