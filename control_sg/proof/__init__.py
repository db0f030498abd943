"""Certificates as plain data, and their check. Nothing outside this folder needs to be right.

It imports the standard library, NumPy and FLINT, and nothing else of the package. To audit it, read
in this order:

1. `checker`: what a proof is, and the one function that says whether it holds.
2. `stable_loop` and `graphs.claim`: the two global claims, and which proofs they accept.
3. `models`: the systems, and the normal forms and IQCs that are derived from their parameters.
4. The four kinds of proof: `lmi`, `frequency`, `multipliers` and `return_map`. Each starts at its
   file ``certificates``.
5. The rest of `graphs`: how graphs are connected, and proved to be apart.
6. `near_rest`: the claims that hold only for small starts and inputs; it starts at ``hinges``.
7. `arithmetic`: rationals, polynomials, Taylor models, and the constants that bound rounding.

`text` writes and reads certificates as JSON.
"""
