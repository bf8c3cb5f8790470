"""Loops over single cells, compiled by numba. Each replaces several NumPy passes or a batch of tiny solves."""
