"""Exact sums over the spins of a narrow graph, which methods and ground states share."""
