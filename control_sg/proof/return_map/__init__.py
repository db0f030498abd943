"""The proof from reset to reset; it starts at `certificates`."""
