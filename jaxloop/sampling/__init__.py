"""Markov chains: the kernels, the moves, and the driver that all sampling goes through.

A kernel updates S samples (one, or 32 packed ones) on R rungs (temperatures) with C chains each.
Spins have the shape (P, L): P rows, and L = R C lanes, which run over the rungs and within a rung
over the chains. T of the rungs are at requested temperatures, rung 0 is at beta = 0, and the spare
ones fill the gaps. Time counts sweeps.

Chains always work in float32, whose rounding is far below their noise.
"""
