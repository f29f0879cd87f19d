"""Two variables on a periodic plane, and thermometers that lie elsewhere in every cycle.

Humidity is never observed. It is corrected through its correlation with the temperature.
"""

import matplotlib.pyplot as plt
import torch

import torch_letf as tl

SIDE = 40


def weather(*shape):
    """Smooth fields ``(*shape, SIDE, SIDE)``."""
    waves = torch.fft.fftfreq(SIDE).square()
    spectrum = 10 * (-150 * (waves[:, None] + waves)).exp()
    a, b = torch.fft.ifft2(spectrum * torch.fft.fft2(torch.randn(2, *shape, SIDE, SIDE))).real
    return {"temperature": a, "humidity": 0.6 * b - 0.8 * a}


def advance(fields):
    """A steady wind, and some new weather."""
    new = weather(*fields["humidity"].shape[:-2])
    return {name: 0.9 * x.roll((1, 2), (-2, -1)) + 0.44 * new[name] for name, x in fields.items()}


def main(cycles=10, members=30):
    torch.manual_seed(0)
    prior = weather(members)
    layout = tl.StateLayout(prior, dims=dict.fromkeys(prior, ("x", "y")))
    localization = layout.localization(5, ["x", "y"], period=SIDE)
    letf = tl.Hybrid(tl.NETF(), target_ess=0.8, localization=localization, inflation=1.02)
    model, truth, analysis = layout.wrap(advance), layout.flatten(weather()), layout.flatten(prior)
    for _ in range(cycles):
        truth, forecast, places = model(truth), model(analysis), (SIDE - 1) * torch.rand(100, 2)
        thermometers = layout.at("temperature", x=places[:, 0], y=places[:, 1])
        value = thermometers(truth) + 0.2 * torch.randn(100)
        analysis = letf(forecast, tl.Observation(value, 0.2**2, operator=thermometers))

    fields = layout.unflatten(torch.stack([truth, forecast.mean(0), analysis.mean(0)]))
    errors = torch.stack([(x - x[0]).square().mean((1, 2)).sqrt() for x in fields.values()], 1)
    figure, panels = plt.subplots(2, 3, figsize=(10, 6.4), layout="constrained")
    for row, variable in enumerate(fields):
        print(f"{variable}: RMSE {errors[1, row]:.2f} in the forecast, {errors[2, row]:.2f} after")
        for column, kind in enumerate(["truth", "forecast", "analysis"]):
            axes, field = panels[row, column], fields[variable][column]
            image = axes.imshow(field.T.numpy(), origin="lower", cmap="RdBu_r", vmin=-3, vmax=3)
            axes.set(title=f"{variable}: {kind}", xticks=[], yticks=[])
    panels[0, 2].plot(*places.T, "k.", markersize=3, scalex=False, scaley=False)
    figure.colorbar(image, ax=panels)
    plt.savefig("field.png")
    return errors[1:]


if __name__ == "__main__":
    main()
