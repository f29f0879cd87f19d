"""Runs under ``torch.compile``."""
