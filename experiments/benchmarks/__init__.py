"""Speed and memory, beside the peers. On a quiet machine, run ``python -m experiments.benchmarks``."""
