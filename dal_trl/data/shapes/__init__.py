"""Rows to pairs, candidates and replies."""
