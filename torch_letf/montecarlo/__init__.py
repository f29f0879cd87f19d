"""Repeats in seeded blocks, with checkpoints, on one process or many."""
