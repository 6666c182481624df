"""Held-out figures, replays and ratings."""
