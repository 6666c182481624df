"""The part of a run that chooses the queries and learns from the answers. It asks nobody, and writes nothing."""
