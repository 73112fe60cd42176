"""How a fit minimises its objective, with exact or with sampled gradients."""
