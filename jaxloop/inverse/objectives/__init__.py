"""What a fit minimises: the negative log-likelihood or pseudolikelihood, plus penalties."""
