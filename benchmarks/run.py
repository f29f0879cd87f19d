"""Print every benchmark as a Markdown table, or only those that are named as arguments."""

import sys

import analyses
import cycles
import gradients
import scaling
from timing import machine

BENCHMARKS = {
    "numpy": analyses.against_numpy,
    "products": analyses.in_products,
    "pot": analyses.against_pot,
    "dapper": cycles.against_dapper,
    "published": cycles.published_scores,
    "gradients": gradients.backward,
    "transports": analyses.transports,
    "scaling": scaling.sizes,
    "grids": scaling.grids,
}

if __name__ == "__main__":
    names = sys.argv[1:] or BENCHMARKS
    if not set(names) <= set(BENCHMARKS):
        sys.exit(f"choose from {', '.join(BENCHMARKS)}")
    print(machine())
    for name in names:
        BENCHMARKS[name]()
