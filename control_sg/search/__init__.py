"""Proposes constraints, storages, multipliers and partitions. Nothing here needs to be right."""
