"""Quenched averages over ensembles of models."""
