"""Measured frequency responses, and the one set of responses that each stands for.

`response_set.ResponseSet` is that set, and `reading` builds it: `within` and `beyond` define it
over the measured frequencies and past both ends. `known_systems` carries it through products and
sums. Every test, gain and margin reads the set, and none reads the samples.
"""
