"""Inflating an analysis by each site's own factor, and capping that at the forecast's spread."""

import torch
from torch import Tensor

from torch_letf.core.linalg import anomalies_of, spread_of
from torch_letf.localization.sites import Layout
from torch_letf.step.values import Members


def inflated(members: Members, factor: Tensor, layout: Layout) -> Members:
    """With the present anomalies times ``factor``, ``(batch, sites)``. The past gets none."""
    more, ensemble, transform = factor - 1, members.ensemble, members.transform
    own = more if layout.site_of is None else more.index_select(1, layout.site_of)
    ensemble = ensemble.addcmul(anomalies_of(ensemble), own[:, None])
    if transform is not None:
        transform = transform.addcmul(anomalies_of(transform, 3), more[..., None, None])
    return members._replace(ensemble=ensemble, transform=transform)


def capped(members: Members, forecast: Tensor) -> Members:
    """With no component's spread above that in ``forecast``, and every mean as it was."""
    anomalies = anomalies_of(members.ensemble)
    now, before = spread_of(anomalies), spread_of(anomalies_of(forecast))
    wider = now > before * (1 + 16 * torch.finfo(now.dtype).eps)  # A gap stays as it is, exactly.
    less = (before / now.where(wider, 1.0) - 1).where(wider, 0.0)
    return members._replace(ensemble=members.ensemble.addcmul(anomalies, less))
