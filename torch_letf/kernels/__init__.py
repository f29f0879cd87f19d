"""What ``fused=True`` runs: C++ sources, each beside the function that calls it."""
