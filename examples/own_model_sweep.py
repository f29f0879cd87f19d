"""Sweep alpha for a model of your own: a particle that hops between two wells.

Run it with ``python``, or on two cores with ``torchrun --nproc-per-node 2``. The scores are the
same, and a run that is stopped goes on where it was.
"""

import os

import matplotlib.pyplot as plt
import torch

import torch_letf as tl

ALPHA = torch.linspace(0, 1, 6)


def double_well(z):
    for _ in range(5):
        z = z + 0.05 * 4 * (z - z**3) + 0.05**0.5 * torch.randn_like(z)
    return z


def main(repeats=256, cycles=300):
    def experiment(n, generator):
        start = torch.ones(n, 1, 1)  # The middle dimension shares each truth among the alphas.
        truth, observations = tl.simulate(double_well, start, cycles, variance=1.0)
        ensemble = 1 + 0.3 * torch.randn(n, len(ALPHA), 30, 1, generator=generator)
        # Without bounds the NETF throws a lone member so far that the model's steps blow up.
        letf = tl.Hybrid(tl.NETF(), alpha=ALPHA, bounds=(-2, 2))
        run = tl.assimilate(letf, double_well, ensemble, observations, progress=False)
        return {"rmse": tl.metrics.rmse(run.mean, truth).mean(0)}

    settings = {"cycles": cycles, "alpha": ALPHA.tolist()}
    rmse = tl.monte_carlo(experiment, repeats, checkpoint="results/wells", settings=settings)[
        "rmse"
    ]

    if os.environ.get("RANK", "0") == "0":
        mean, error = rmse.mean(0), rmse.std(0) / repeats**0.5
        for row in zip(ALPHA, mean, error, strict=True):
            print("alpha {:.1f}: RMSE {:.3f} +/- {:.3f}".format(*row))
        _, axes = plt.subplots(layout="constrained")
        axes.errorbar(ALPHA, mean, error, marker="o", capsize=3)
        axes.set(xlabel="α", ylabel="RMSE")
        plt.savefig("own_model_sweep.png")
    return rmse


if __name__ == "__main__":
    main()
