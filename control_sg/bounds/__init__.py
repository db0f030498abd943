"""The best constraint in a direction, with its proof, and the loop that asks for it."""
