"""Inflating an analysis by each site's own factor, and capping that at the forecast's spread."""

import torch
from torch import Tensor

from torch_letf.core.linalg import anomalies_of, spread_of
from torch_letf.localization.sites import SiteLayout
from torch_letf.step.types import Members

_CHANCE = 3.0  # χ² is below it in 92 % of the cycles.


def inflate_sites(members: Members, factor: Tensor, layout: SiteLayout) -> Members:
    """With the present anomalies times ``factor``, ``(batch, sites)``. The past gets none."""
    more, ensemble, transform = factor - 1, members.ensemble, members.transform
    own = more if layout.site_of is None else more.index_select(1, layout.site_of)
    ensemble = ensemble.addcmul(anomalies_of(ensemble), own[:, None])
    if transform is not None:
        transform = transform.addcmul(anomalies_of(transform, 3), more[..., None, None])
    return members._replace(ensemble=ensemble, transform=transform)


def cap_spread(members: Members, forecast: Tensor) -> Members:
    """With what chance has taken of each variance given back, but none above that in ``forecast``.

    A component that is unrelated to the values still loses χ² / (M − 1) times the share that the
    best informed one loses. Without getting that back, it would lose all in some M cycles.
    """
    anomalies = anomalies_of(members.ensemble)
    now, before = spread_of(anomalies), spread_of(anomalies_of(forecast))
    tolerance = 16 * torch.finfo(now.dtype).eps * before  # A gap stays as it is, exactly.
    changed = ((now - before).abs() > tolerance) & (now > 0) & (before > 0)
    ratio = now.where(changed, 1.0) / before.where(changed, 1.0)
    left = ratio.square().clamp_max(1)
    back = 1 + _CHANCE * (left - left.amin(2, keepdim=True)) / (anomalies.shape[1] - 1)
    factor = back.sqrt().minimum(1 / ratio)
    return members._replace(ensemble=members.ensemble.addcmul(anomalies, factor - 1))
