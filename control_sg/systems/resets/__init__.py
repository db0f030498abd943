"""Reset systems: the class, the standard elements, and how the simulator follows them."""
