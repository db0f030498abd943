"""Adapters and system classes, each of which reduces to one normal form."""
