"""How well each method removes a known factor, and keeps the rest. Run `python -m experiments.removal`."""
