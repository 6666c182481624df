"""Pairs and votes from datasets and files, into one record type."""
