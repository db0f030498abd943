"""Bounds from linear matrix inequalities over the normal form."""
