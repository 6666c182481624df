"""Ranking policies by their win rates against a baseline."""
