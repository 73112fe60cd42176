"""Numerical building blocks. Kernels keep instances ("lanes") on the last axis, W."""
