"""Model files, data files, and the archives in which jaxloop stores its own results."""
