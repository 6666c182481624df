"""The part of a run that asks the teachers, minds the budget and keeps the ledger. It knows no learner."""
