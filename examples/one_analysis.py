"""What each filter does to one curved ensemble, of which the first component is observed."""

import matplotlib.pyplot as plt
import torch

import torch_letf as tl
import torch_letf.functional as F

VALUE, VARIANCE = 0.8, 0.5
FILTERS = {
    "ESRF()": tl.ESRF(),
    "ETPF()": tl.ETPF(),
    "ETPF(Sinkhorn(40))": tl.ETPF(tl.Sinkhorn(40)),
    "SecondOrderETPF()": tl.SecondOrderETPF(),
    "NETF()": tl.NETF(),
    "Hybrid(alpha=0.5)": tl.Hybrid(alpha=0.5),
}


def main(members=40):
    torch.manual_seed(0)
    x = torch.special.ndtri((torch.arange(members).double() + 0.5) / members)
    forecast = torch.stack([x, 0.6 * x**2 + 0.15 * torch.randn_like(x)], 1)
    observation = tl.Observation(VALUE, VARIANCE, operator=[0])
    weights = F.importance_weights(forecast[:, :1], [VALUE], VARIANCE)
    weighted_variance = forecast.T.cov(aweights=weights, correction=0).trace()

    figure, panels = plt.subplots(
        2, 3, figsize=(9, 6), sharex=True, sharey=True, layout="constrained"
    )
    kept = {}
    for axes, (name, letf) in zip(panels.flat, FILTERS.items(), strict=True):
        analysis = letf(forecast, observation)
        kept[name] = (analysis.var(0, correction=0).sum() / weighted_variance).item()
        axes.axvline(VALUE, color="C1", linestyle="--", label="observed value")
        axes.plot(*torch.stack([forecast, analysis]).movedim(2, 0), color="0.85", linewidth=0.7)
        axes.scatter(*forecast.T, 1000 * weights + 2, "0.65", label="forecast, sized by weight")
        axes.scatter(*analysis.T, 12, "C0", zorder=3, label="analysis")
        axes.set_title(f"{name}\n{kept[name]:.0%} of the weighted variance", fontsize=11)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    plt.savefig("one_analysis.png")
    return kept


if __name__ == "__main__":
    main()
