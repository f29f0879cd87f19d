"""`Tempered`, the judging of its fit, and its checkpoint."""
