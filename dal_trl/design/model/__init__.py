"""From labels to a fitted model: the reward's head, the judges' head, the teachers' ratings and the verdicts."""
