"""Dates, times and inputs: what a model is called with in each interval."""
