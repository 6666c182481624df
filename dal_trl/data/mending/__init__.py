"""A user's rows with new winners, and with nothing else changed."""
