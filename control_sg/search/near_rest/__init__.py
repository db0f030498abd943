"""Proposes the storages that hold near rest."""
