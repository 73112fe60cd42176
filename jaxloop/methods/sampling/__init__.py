"""Monte Carlo as a method: its options, and the estimates that it makes from chains."""
