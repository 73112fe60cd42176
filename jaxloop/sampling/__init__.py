"""Markov chains: the kernels, the moves, and the driver that all sampling goes through.

A kernel updates one sample, or 32 packed ones, on R rungs (temperatures) with C chains each. Spins
have the shape (P, L): P rows, and L = R C lanes, which run over the rungs and within a rung over
the chains. Chains always work in float32, whose rounding is far below their noise.
"""
