"""Exact sums over a narrow subgraph that each sample chooses for itself, on the device."""
