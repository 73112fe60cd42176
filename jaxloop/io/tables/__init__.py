"""Rows of cells, as people and their tools save them: edge lists, matrices and samples."""
