"""The paper's experiments, their figures, and the command line. None of this is public API."""
