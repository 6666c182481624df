"""Which of several policies beats a baseline most often: plain functions on arrays of votes."""
