"""Monte Carlo. A kernel updates one sample, or 32 packed ones, on R rungs with C chains each.

Spins are (rows, R C): the lanes run over the rungs, and within a rung over the chains. Chains
always work in float32, whose rounding is far below their noise.
"""
