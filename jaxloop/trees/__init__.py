"""Spanning trees on the device, each step in O(log N) rounds."""
