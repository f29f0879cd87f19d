"""Runs in time."""

from torch_letf.cycling.loop import Run

__all__ = ["Run"]
