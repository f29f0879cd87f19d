"""Estimating each state from later observations too."""
