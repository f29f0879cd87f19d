"""Each mistake's message names the argument, what was found and the remedy."""

import numpy as np
import pytest
import torch
from support import every_filter
from torch.distributions import Independent, Normal

import torch_letf as tl
from torch_letf import Observation
from torch_letf.models import Lorenz63, Lorenz96

Z, Y, RING = torch.randn(4, 6, 3), Observation([0, 0, 0], 1), tl.Localization(1)


def analyse(*arguments, localization=None, **keywords):
    return tl.NETF(localization=localization)(Z, Observation(*arguments, **keywords))


def run(model, observations=(Y,)):
    return tl.assimilate(tl.ESRF(), model, Z, observations)


MISTAKES = {
    r"ensemble.*1 member.*at least 2": lambda: tl.ESRF()(Z[:, :1], Y),
    r"ensemble has shape \(6,\).*\[:, None\]": lambda: tl.ESRF()(Z[0, :, 0], Y),
    r"ensemble must hold real numbers.*str.*pass": lambda: tl.ESRF()("z", Y),
    r"ensemble is not rectangular; give": lambda: tl.ESRF()([[1, 2], [3]], Y),
    r"ensemble is a torch.complex64.*real": lambda: tl.ESRF()(Z * 1j, Y),
    r"value has 2 comp.*gives 3; pass operator": lambda: analyse([0, 0], 1),
    r"value has 1 comp.*gives 3; pass operator": lambda: analyse(0.0, 1),
    r"value has 4 comp.*gives 1.*value\[\.\.\., None\]": lambda: analyse([0] * 4, 1, operator=[0]),
    r"value has batch shape \(5,\).*\(4,\); reshape": lambda: analyse(np.zeros((5, 3)), 1),
    r"value has batch shape \(4, 1\).*reshape": lambda: analyse(np.zeros((4, 1, 3)), 1),
    r"operator has the index 3.*0 to 2": lambda: analyse(0, 1, operator=[3]),
    r"operator has the index -4.*0 to 2": lambda: analyse(0, 1, operator=[-4]),
    r"operator is \[0.0\].*integer": lambda: analyse(0, 1, operator=[0.0]),
    r"operator is \[True.*mask": lambda: analyse(0, 1, operator=[True, False, False]),
    r"operator is a matrix of shape \(3, 1\).*\(Ny, 3\)": lambda: analyse(0, 1, operator=[[1]] * 3),
    r"operator maps.*\(4, 6\).*keepdim": lambda: analyse(0, 1, operator=lambda z: z.sum(-1)),
    r"no errors; pass variance": lambda: Observation(0),
    r"variance must be positive.*found -1; use": lambda: Observation(0, -1),
    r"variance must be positive.*found 0; use": lambda: Observation([0, 0], [1, 0]),
    r"variance must be positive.*found nan; use": lambda: Observation(0, np.nan),
    r"variance has shape \(2,\).*3 components; pass": lambda: Observation([0, 0, 0], [1, 1]),
    r"variance and covariance.*only one": lambda: Observation(0, 1, covariance=[[1]]),
    r"covariance is not symmetric.*pass": lambda: Observation([0, 0], covariance=[[1, 0], [1, 2]]),
    r"covariance is not positive def.*add": lambda: Observation(
        [0, 0], covariance=[[1, 2], [2, 1]]
    ),
    r"covariance has shape \(2,\).*variance=": lambda: Observation([0, 0], covariance=[1, 1]),
    r"likelihood returned Tensor; return": lambda: analyse([0] * 3, likelihood=lambda hz: hz),
    r"likelihood gave.*\(4, 6\).*must": lambda: analyse(
        [0] * 3, likelihood=lambda hz: Normal(hz.sum(-1), 1)
    ),
    r"Kalman step cannot use a likelihood.*variance=": lambda: tl.Hybrid()(
        Z, Observation([0] * 3, likelihood=lambda hz: Normal(hz, 1))
    ),
    r"observation is a Tensor; pass one Observation": lambda: tl.ESRF()(Z, torch.zeros(3)),
    r"observation and log_weights are both None; pass": lambda: tl.NETF()(Z),
    r"log_weights has shape \(5,\).*\(\.\.\., 6\)": lambda: tl.NETF()(Z, log_weights=[0] * 5),
    r"log_weights has shape \(1,\).*\(\.\.\., 6\)": lambda: tl.NETF()(Z, log_weights=[0]),
    r"log_weights is given, but ESRF.*Hybrid": lambda: tl.ESRF()(Z, Y, log_weights=range(6)),
    r"observation is None, but Hybrid.*particle": lambda: tl.Hybrid()(Z, log_weights=range(6)),
    r"generator is 3; pass": lambda: tl.SIR()(Z, Y, generator=3),
    r"alpha must be between 0 and 1, found 1.5; pass": lambda: tl.Hybrid(alpha=[0.5, 1.5]),
    r"alpha has batch shape \(3,\).*reshape": lambda: tl.Hybrid(alpha=[0.5] * 3)(Z, Y),
    r"alpha and target_ess.*give one": lambda: tl.Hybrid(alpha=0.5, target_ess=0.5),
    r"target_ess must be a fraction of M.*found 10": lambda: tl.Hybrid(target_ess=10),
    r"inflation must be positive.*found 0; pass": lambda: tl.ESRF(inflation=0),
    r"rejuvenation must be.*found nan; pass": lambda: tl.ESRF(rejuvenation=np.nan),
    r"lam must be positive.*found -1; pass": lambda: tl.Sinkhorn(-1),
    r"max_iter is 0; pass at least 1": lambda: tl.Riccati(max_iter=0),
    r"no option 'inflaton'; did you mean 'inflation'": lambda: tl.ESRF(inflaton=1.1),
    r"no option 'aplha'; did you mean 'alpha'": lambda: tl.Hybrid(aplha=0.1),
    r"no option 'lam'; give it to a solver": lambda: tl.SecondOrderETPF(lam=10),
    r"Sinkhorn\(reach=": lambda: tl.SecondOrderETPF(reach=None),
    r"truth has shape \(4, 3\).*\(4, 1, 3\)": lambda: tl.metrics.rmse(Z[:, :1], Z[:, 0]),
    r"rotation is 'optimum'; choose from 'optimal'": lambda: tl.NETF("optimum"),
    r"transport is 'exact'; pass Exact": lambda: tl.ETPF("exact"),
    r"particle is a ESRF; pass a particle": lambda: tl.Hybrid(tl.ESRF()),
    r"particle stage has inflation.*Hybrid\(": lambda: tl.Hybrid(tl.NETF(inflation=1.1)),
    r"scale has shape \(2,\).*pass \(3,\)": lambda: tl.ETPF(scale=[1, 2])(Z, Y),
    r"bounds.*low.*1.*0": lambda: tl.ESRF(bounds=(1, 0)),
    r"bounds.*2.*3": lambda: tl.ESRF(bounds=([0, 0], None))(Z, Y),
    r"localization is 4; pass Localization": lambda: tl.ESRF(localization=4),
    r"SIR cannot take a localization.*use": lambda: tl.SIR(localization=RING),
    r"radius must be positive.*found 0": lambda: tl.Localization(0),
    r"taper is 'gc'; choose": lambda: tl.Localization(1, taper="gc"),
    r"localization has 2 locations.*3 components; give": lambda: analyse(
        [0] * 3, 1, localization=tl.Localization(1, [0, 1])
    ),
    r"localization needs the observation's locations.*pass": lambda: analyse(
        [0] * 3, 1, operator=np.eye(3), localization=RING
    ),
    r"localization cannot split a joint likelihood.*pass": lambda: analyse(
        [0] * 3, likelihood=lambda hz: Independent(Normal(hz, 1), 1), localization=RING
    ),
    r"localization cannot split log_weights": lambda: tl.NETF(localization=RING)(
        Z, log_weights=[0] * 6
    ),
    r"weights has the negative entry -1.*softmax": lambda: tl.Exact()(Z, [-1] + [1] * 5),
    r"D has a column that sums to 0.5.*multiply": lambda: tl.Riccati()(np.eye(2) / 2, [1, 1]),
    r"model maps shape \(4, 6, 3\) to \(4, 6, 1\); it must": lambda: run(lambda z: z[..., :1]),
    r"model is <class.*instance": lambda: run(Lorenz63),
    r"the model's result must hold real numbers.*None": lambda: run(lambda z: None),
    r"observations is a Tensor; pass Observation.series": lambda: run(Lorenz63(), Z),
    r"observations is a Observation; pass Observation.series": lambda: run(Lorenz63(), Y),
    r"z has 3 components; Lorenz96": lambda: Lorenz96()(Z),
    r"rho has shape \(4,\).*\(\.\.\., 1\)": lambda: Lorenz63(rho=[28] * 4)(Z),
    r"variance must be positive.*-8": lambda: tl.simulate(Lorenz63(), Z, 2, variance=-8),
    r"truth has shape \(4, 1\).*give": lambda: tl.metrics.rmse(Z[:, 0], Z[:, 0, :1]),
    r"1,000,000 members needs.*limit of.*NETF\(\)": lambda: tl.SecondOrderETPF()(
        torch.zeros(10**6, 3), Y
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


@every_filter
def test_the_memory_limit_can_be_set_and_covers_every_transform(make, monkeypatch):
    monkeypatch.setenv("TORCH_LETF_MEMORY_GIB", "0.5")
    with pytest.raises(ValueError, match=r"limit of 0\.5 GiB"):
        make().transform(torch.zeros(5000, 3), Y)
