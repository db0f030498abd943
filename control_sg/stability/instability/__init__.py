"""The searches for evidence that a loop is unstable."""
