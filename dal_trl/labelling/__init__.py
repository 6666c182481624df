"""The loop of select, ask, record and learn, with no TRL in it."""
