"""Disorder averages at several sizes, and the transition that they show."""
