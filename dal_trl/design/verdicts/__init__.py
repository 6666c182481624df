"""Which side wins a pair, and how surely."""
