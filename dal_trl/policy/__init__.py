"""A trained model put to use: best-of-n, PPO, GRPO."""
