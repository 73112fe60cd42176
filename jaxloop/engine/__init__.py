"""From a request to its solution: checks, clamps, blocks, threads, moments and flags."""
