"""The model of the teachers: how rational each is, by category."""
