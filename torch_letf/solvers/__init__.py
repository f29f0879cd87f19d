"""Optimal transport, the second-order correction, and the matrix functions under them."""
