"""Contraction of open square lattices as matrix product states."""
