"""One DAPPER run for each line of JSON on standard input. It needs DAPPER's own environment."""

import json
import sys
import time
from contextlib import redirect_stdout

import numpy as np
from threadpoolctl import threadpool_limits

with redirect_stdout(sys.stderr):
    import dapper
    import dapper.da_methods as da
    import dapper.mods as modelling
    import dapper.tools.progressbar
    from dapper.mods import Lorenz63, Lorenz96
    from dapper.tools.localization import nd_Id_localization

dapper.tools.progressbar.disable_progbar = True
dapper.tools.progressbar.disable_user_interaction = True


def run(start, observed, steps, cycles, variance, members, inflation, radius=None, lag=None):
    size, observed = len(start), np.array(observed)
    dynamics = {"M": size, "model": (Lorenz63 if size == 3 else Lorenz96).step, "noise": 0}
    observation = modelling.partial_Id_Obs(size, observed) | {"noise": variance}
    method = da.EnKF("Sqrt", N=members, infl=inflation)
    if lag:
        method = da.EnKS("Sqrt", N=members, infl=inflation, Lag=lag)
    if radius:
        # Two points share a transform, as in DAPPER's own Lorenz-96 set-up.
        observation["localizer"] = nd_Id_localization((size,), (2,), observed)
        method = da.LETKF(N=members, infl=inflation, loc_rad=radius / 1.82)
    chronology = modelling.Chronology(0.01, dko=steps, Ko=cycles - 1, BurnIn=0)
    model = modelling.HiddenMarkovModel(
        dynamics, observation, chronology, modelling.GaussRV(mu=np.array(start), C=1)
    )
    truth, values = model.simulate()
    with threadpool_limits(1):  # Two threads slow its small products down.
        began = time.perf_counter()
        method.assimilate(model, truth, values, liveplots=False)
        seconds = time.perf_counter() - began
    errors = method.stats.err.rms
    return seconds, (errors.s if lag else errors.a)[cycles // 5 :].mean()


dapper.set_seed(1)
for line in sys.stdin:
    with redirect_stdout(sys.stderr):
        result = run(**json.loads(line))
    print(json.dumps(result), flush=True)
