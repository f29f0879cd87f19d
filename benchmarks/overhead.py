"""What a cycle costs besides its mathematics."""

import torch
from timing import figure, micro, race, row, table

import torch_letf as tl
from torch_letf.step.moving import Moved


class Idle(tl.EnsembleFilter):
    """A particle filter that weighs its members, and then moves nothing."""

    def move_weighted(self, problem, rows):
        return Moved(torch.zeros_like(rows))


def of_a_cycle(cycles=200):
    table("One filter without its mathematics, in µs", "work", "time", "against a plain call")
    ensemble, letf = torch.randn(30, 3, dtype=torch.float64), Idle()
    series = tl.Observation.series(torch.randn(cycles).double(), 8.0, operator=[0])
    first = series[0]
    works = {
        "a plain call": lambda: [letf(ensemble, first) for _ in range(cycles)],
        "`analyse`": lambda: [letf.analyse(ensemble, first) for _ in range(cycles)],
        "a cycle": lambda: tl.assimilate(letf, lambda z: z, ensemble, series, progress=False),
    }
    times = race(works, threads=[1])
    for work, time in times.items():
        row(work, micro(time / cycles), f"{figure(time / times['a plain call'])}×")
