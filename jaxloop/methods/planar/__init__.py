"""Exact ln Z at zero field on planar graphs and tori, as a determinant."""
