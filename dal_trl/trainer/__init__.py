"""`ActiveRewardTrainer` and the labelling loop that it drives."""
