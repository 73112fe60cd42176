"""What is built on `solve`: responses, bounds, comparisons and samples."""
