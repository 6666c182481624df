"""A check for refactoring: the same picks, heads, verdicts and summaries as at another commit. Run `make pinned`.

Both versions run on this machine, since rounding on another processor may break a near tie the other way. So the
scenarios use only released names. Every teacher is simulated.
"""
