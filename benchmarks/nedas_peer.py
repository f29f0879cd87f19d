"""NEDAS's LETKF, timed for each line of JSON on standard input. It needs its own environment.

Its two Numba functions for one site are called from a Numba loop, with the neighbours given.
"""

import json
import sys
import time

import numba
import numpy as np
from NEDAS.assim_tools.assimilators.ETKF.core import (
    apply_ensemble_transform,
    ensemble_transform_weights,
)


@numba.njit
def letkf(ensembles, values, deviation, near, root, by_eigenvalues):
    """Every second component is observed."""
    analyses, rotation = np.empty_like(ensembles), np.eye(ensembles.shape[1])
    errors = np.full(near.shape[1], deviation)
    for entry, ensemble in enumerate(ensembles):
        for site, own in enumerate(near):
            given = values[entry][own], errors, ensemble[:, 2 * own], root[site]
            weights = ensemble_transform_weights(*given, rotation, by_eigenvalues)
            analyses[entry, :, site] = apply_ensemble_transform(ensemble[:, site], weights)
    return analyses


def seconds(*arguments):
    start = time.perf_counter()
    letkf(*arguments)
    return time.perf_counter() - start


for line in sys.stdin:
    if request := json.loads(line):
        ensembles, values, near, taper = np.load(request["file"]).values()
        given = ensembles, values, request["variance"] ** 0.5, near, np.sqrt(taper)
        np.save(f"{request['file']}.npy", letkf(*given, False))
    print(json.dumps(min(seconds(*given, way) for way in (False, True))), flush=True)
