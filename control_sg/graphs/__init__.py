"""Scaled graphs: the result, the functions that compute one, its indices and its algebra."""
