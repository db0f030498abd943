"""The ``sg_*`` functions and their results."""
