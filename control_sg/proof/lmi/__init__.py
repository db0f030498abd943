"""Proofs by a storage function: linear matrix inequalities (LMIs) over a normal form."""
