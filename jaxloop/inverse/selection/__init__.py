"""Model selection: which penalty, and which couplings, a fit uses."""
