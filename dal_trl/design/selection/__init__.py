"""Which pair to ask which teacher about."""
