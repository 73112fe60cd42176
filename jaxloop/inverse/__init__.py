"""Inverse Ising: couplings and fields from observed spins."""
