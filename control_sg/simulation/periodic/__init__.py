"""The periodic motion under a sine, by formula and by simulation, for `harmonic_response`."""
