"""Scores from outside the model, which the reward uses beside its features."""
