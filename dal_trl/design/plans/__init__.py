"""A plan for each goal. It says which criterion picks how many of a batch's queries, and among which teachers."""
