"""The host side of any run: budgets, checkpoints and progress."""
