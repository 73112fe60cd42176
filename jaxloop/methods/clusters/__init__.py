"""Overlapping regions, summed exactly and joined by inclusion and exclusion."""
