"""Compile the programs that users run for a GPU, on a machine without one, and count their work."""
