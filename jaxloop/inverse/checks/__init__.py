"""How good a fitted model is: standard errors, likelihoods and comparisons with the data."""
