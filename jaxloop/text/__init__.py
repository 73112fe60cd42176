"""Helpers for reading and showing plain text, which several layers share."""
