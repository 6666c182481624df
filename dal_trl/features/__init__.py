"""Text to last-layer features."""
