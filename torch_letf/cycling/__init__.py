"""Runs in time."""

from torch_letf.cycling.run import Run

__all__ = ["Run"]
