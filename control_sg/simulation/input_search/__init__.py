"""The search for inputs whose responses fill a scaled graph from inside."""
