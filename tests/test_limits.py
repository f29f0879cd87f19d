"""What cannot fit in memory is refused before it is allocated."""

import pytest
import torch
from support import randn

import torch_letf as tl


@pytest.fixture(autouse=True)
def _ten_megabytes(monkeypatch):
    monkeypatch.setenv("TORCH_LETF_MEMORY_GIB", "0.01")


def test_a_long_truth_or_wide_observations_are_refused():
    with pytest.raises(ValueError, match="simulating 1,000 steps needs"):
        tl.simulate(lambda z: pytest.fail("it ran"), randn(5000), 1000, variance=1.0)
    with pytest.raises(ValueError, match="simulating 10 steps needs"):
        tl.simulate(torch.sin, randn(1), 10, variance=1.0, operator=lambda z: z.repeat(1, 10**5))


@pytest.mark.parametrize("distance", [None, torch.cdist])
def test_a_search_is_refused_by_the_pairs_that_it_would_find(distance, monkeypatch):
    def analysis(radius):
        letf = tl.ESRF(localization=tl.Localization(radius, distance=distance))
        return letf(randn(4, 600), tl.Observation(torch.zeros(600), 1.0))

    assert analysis(2).isfinite().all()
    monkeypatch.setattr("scipy.spatial.KDTree.sparse_distance_matrix", None)
    with pytest.raises(ValueError, match=r"360,000 or more pairs.*smaller radius"):
        analysis(1000)


def test_a_record_of_ensembles_is_refused_before_it_is_too_large(monkeypatch):
    monkeypatch.setenv("TORCH_LETF_MEMORY_GIB", str(20.5 * 2**-20))  # Twenty ensembles.
    ensemble, calls = torch.zeros(8, 32), []
    given = tl.ESRF(), lambda z: calls.append(0) or z, ensemble
    assert len(tl.assimilate(*given, [None] * 10, keep=True).ensembles) == len(calls) == 10
    for call in (
        lambda: tl.assimilate(*given, [None] * 11, keep=True),
        lambda: tl.forecast(*given[1:], 11),
    ):
        with pytest.raises(ValueError, match="keeping 22 ensembles"):
            call()
    assert len(calls) == 10
    for run, more in ((tl.assimilate, {}), (tl.smooth, {"lag": 1})):
        with pytest.raises(ValueError, match="keeping 22 ensembles"):
            run(*given, iter([None] * 99), keep=True, **more)
    with pytest.raises(ValueError, match="M × M"):
        tl.ESRF(localization=tl.Localization(1)).transform(ensemble, tl.Observation(ensemble[0], 1))
