"""Belief propagation and its relatives."""
