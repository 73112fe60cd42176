"""Ground states: exact where a proof is in reach, and by a search elsewhere."""
