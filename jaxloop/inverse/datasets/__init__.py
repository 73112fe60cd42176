"""The data of a fit: their moments, their missing cells, and what they leave undetermined."""
