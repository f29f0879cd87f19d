"""Two variables on a periodic plane, and thermometers that lie elsewhere in every cycle.

Humidity is never observed. It is corrected through its correlation with the temperature.
"""

import matplotlib.pyplot as plt
import torch

import torch_letf as tl

SIDE = 40
GRID = torch.cartesian_prod(torch.arange(SIDE), torch.arange(SIDE))


def random_states(*shape):
    """Smooth fields, as ``(..., 2 * SIDE**2)``: all temperatures, then all humidities."""
    waves = torch.fft.fftfreq(SIDE).square()
    spectrum = 10 * (-150 * (waves[:, None] + waves)).exp()
    a, b = torch.fft.ifft2(spectrum * torch.fft.fft2(torch.randn(2, *shape, SIDE, SIDE))).real
    return torch.cat([a.flatten(-2), (0.6 * b - 0.8 * a).flatten(-2)], -1)


def model(z):
    """A steady wind, and some new weather."""
    carried = z.unflatten(-1, (2, SIDE, SIDE)).roll((1, 2), (-2, -1)).flatten(-3)
    return 0.9 * carried + 0.44 * random_states(*z.shape[:-1])


def thermometers(places):
    """The operator that interpolates the temperature between the four nearest grid points."""
    corners = places.floor().long()[:, None] + torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]])
    weights = (1 - (places[:, None] - corners).abs()).prod(-1)
    index = corners[..., 0] % SIDE * SIDE + corners[..., 1] % SIDE
    return lambda z: (z[..., index] * weights).sum(-1)


def main(cycles=10, members=30):
    torch.manual_seed(0)
    # Both variables have the same locations, so each grid point is one site of two components.
    localization = tl.Localization(5, GRID.repeat(2, 1), period=SIDE)
    letf = tl.Hybrid(tl.NETF(), target_ess=0.8, localization=localization, inflation=1.02)
    truth, analysis = random_states(), random_states(members)
    for _ in range(cycles):
        truth, forecast, places = model(truth), model(analysis), SIDE * torch.rand(100, 2)
        operator = thermometers(places)
        value = operator(truth) + 0.2 * torch.randn(100)
        analysis = letf(
            forecast, tl.Observation(value, 0.2**2, operator=operator, locations=places)
        )

    fields = torch.stack([truth, forecast.mean(0), analysis.mean(0)]).view(3, 2, -1)
    errors = tl.metrics.rmse(fields, fields[0])
    figure, panels = plt.subplots(2, 3, figsize=(10, 6.4), layout="constrained")
    for row, variable in enumerate(["temperature", "humidity"]):
        print(f"{variable}: RMSE {errors[1, row]:.2f} in the forecast, {errors[2, row]:.2f} after")
        for column, kind in enumerate(["truth", "forecast", "analysis"]):
            axes, field = panels[row, column], fields[column, row].view(SIDE, SIDE)
            image = axes.imshow(field.T.numpy(), origin="lower", cmap="RdBu_r", vmin=-3, vmax=3)
            axes.set(title=f"{variable}: {kind}", xticks=[], yticks=[])
    panels[0, 2].plot(*places.T, "k.", markersize=3, scalex=False, scaley=False)
    figure.colorbar(image, ax=panels)
    plt.savefig("field.png")
    return errors[1:]


if __name__ == "__main__":
    main()
