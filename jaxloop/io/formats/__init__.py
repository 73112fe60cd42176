"""Files that name their format, each read by its own rules."""
