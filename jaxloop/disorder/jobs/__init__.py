"""The kinds of average: thermal values, sampled overlaps and ground states."""
