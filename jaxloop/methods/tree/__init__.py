"""The paper's methods: a spanning tree summed exactly, and a correction for its loops."""
