"""The linear head: its likelihood, its fit and its posterior."""
