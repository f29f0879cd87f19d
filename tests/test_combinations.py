"""What must hold for any combination of features. Each seed is one problem and one rule.

The suite runs the first few hundred. For more, or for one that has failed:

    python tests/test_combinations.py 0 30000
    python tests/test_combinations.py 1234
"""

import io
import sys
import traceback
import warnings
import zlib
from unittest import mock

import numpy as np
import pytest
import torch
from combinations import CYCLES, NETWORKS, Case
from scipy.stats import multivariate_normal, norm
from support import seeded

import torch_letf as tl
from torch_letf.core.batch import Batch
from torch_letf.cycling.smoothing import backward

SEEDS = 220
EXACT = ["esrf", "esrf-random", "tempered-esrf", "tempered-adaptive"]


def agree(found, expected, tol=1e-6, without=()):
    for name in expected.keys() - set(without):
        a, b = found[name].detach().double(), expected[name].detach().double()
        torch.testing.assert_close(
            a, b, rtol=tol, atol=tol, equal_nan=True, msg=lambda text, name=name: f"{name}: {text}"
        )


def is_loose(case):
    """An ETPF's past is corrected only to Riccati's default tolerance."""
    return case.name.startswith("etpf") and case.smoother != 0


def at(results, *index):
    return {name: x[index] for name, x in results.items()}


def same_draws():
    """Every entry of any batch draws the same numbers, whatever was drawn before."""

    def random(batch, sampler, *shape):
        generator = seeded(zlib.crc32(repr(shape).encode()))
        draws = sampler(shape, dtype=torch.float64, generator=generator)
        return draws.to(batch.dtype).expand(batch.size, *shape)

    return mock.patch.object(Batch, "random", random)


def exact_results(case, entry):
    """By conditioning the joint Gaussian of all times' states on each time's values in turn."""
    members, states, before = case.ensemble[entry], [], 0.0
    clock = case.clock[:, entry % case.clock.shape[1]]
    for now, forcing in zip(clock[~clock.isnan()].tolist(), case.forcing[:, entry], strict=False):
        slope = members @ case.turn + (case.gain - 1) * members + forcing * case.inputs
        members, before = members + (now - before) * slope, now
        states.append(members)
    joint, size = torch.cat(states, 1).numpy(), case.components
    mean, covariance, moments, scores = joint.mean(0), np.cov(joint.T), [], []
    for k, y in enumerate(case.values[: len(states), entry].numpy()):
        rows, errors = k * size + case.observed.numpy(), case.covariance().numpy()
        total = covariance[np.ix_(rows, rows)] + errors
        deviation, gate = total.diagonal() ** 0.5, case.gate or 1e9
        used, rejected = (f(abs(y - mean[rows]), gate * deviation) for f in (np.less, np.greater))
        scores.append(norm.logpdf(gate * deviation, 0, deviation)[rejected].sum())
        if used.any():
            rows, total = rows[used], total[np.ix_(used, used)]
            scores[-1] += multivariate_normal(mean[rows], total).logpdf(y[used])
            gain = covariance[:, rows] @ np.linalg.inv(total)
            mean = mean + gain @ (y[used] - mean[rows])
            covariance = covariance - gain @ covariance[rows]
        moments.append(np.stack([mean, covariance.diagonal() ** 0.5]).reshape(2, -1, size))
    lag = CYCLES if case.smoother is None else case.smoother
    mean, spread = np.stack(
        [moments[min(k + lag, len(states) - 1)][:, k] for k in range(len(states))], 1
    )
    found = {"mean": mean, "spread": spread, "log_likelihood": scores}
    return {name: torch.tensor(np.array(x)) for name, x in found.items()}


def a_linear_gaussian_problem_is_solved_exactly(seed):
    rng = np.random.default_rng(seed)
    plain = {"bend": 0.0, "crashes": False, "bounds": False, "spread": None}
    name, local = rng.choice(EXACT), rng.choice([None, "wide"])
    yield (case := Case.drawn(seed, name=name, localization=local, **plain))
    found = case.results()
    for entry in range(len(case.ensemble)):
        expected = exact_results(case, entry)
        agree(at(found, slice(len(expected["mean"])), entry), expected)


def an_entry_is_what_it_would_be_alone(seed):
    yield (case := Case.drawn(seed, batch=[(3,), (2, 2)][seed % 2]))
    entry = case.rng.integers(len(case.ensemble))
    clock, own = case.clock[:, [entry % case.clock.shape[1]]], slice(entry, entry + 1)
    numbers = {"values": case.values[:, own], "forcing": case.forcing[:, own], "clock": clock}
    alone = case.but(batch=(), ensemble=case.ensemble[own], **numbers)
    cycles = slice(int((~clock.isnan()).sum()))
    with same_draws():
        agree(at(case.results(), cycles, own), alone.results(cycles=cycles))


def a_run_in_pieces_is_the_whole(seed):
    yield (case := Case.drawn(seed))
    whole, generator, given = case.results(), seeded(), {}
    cuts = [0, *sorted(case.rng.integers(1, CYCLES + 1, 2).tolist()), CYCLES]
    for cycles in map(slice, cuts, cuts[1:]):
        run = case.run(cycles, generator=generator, **given)
        smoothed = ["mean", "spread"] * (case.smoother != 0 and cycles.stop < CYCLES)
        if len(run.mean):
            agree(case.results(run), at(whole, cycles), without=smoothed)
        torch.save(run, file := io.BytesIO())
        given = {"ensemble": torch.load(io.BytesIO(file.getvalue()))}


def a_job_that_is_run_twice_changes_nothing(seed):
    yield (
        case := Case.drawn(seed, times=["numbers", "dates", "own"][seed // 12 % 3], crashes=False)
    )
    torch.save(case.run(), file := io.BytesIO())
    run, last = torch.load(io.BytesIO(file.getvalue())), slice(CYCLES - 1, None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the Run has already")
        again = case.run(last, ensemble=run)
    gap = case.run(last, ensemble=run, observations=[None])
    agree({"ensemble": again.ensemble}, {"ensemble": gap.ensemble})


def order_changes_nothing(seed):
    case = Case.drawn(seed, crashes=False)
    # Draws are paired with the members by their order, so there must be none.
    quiet = None if case.spread in ("rejuvenation", "jitter") else case.spread
    name = "netf" if case.name == "sir" or "random" in case.name else case.name
    name = "learned" if name in NETWORKS else name  # Their weights tell the components apart.
    yield (case := case.but(name=name, spread=quiet))
    members, components, values = (
        torch.from_numpy(case.rng.permutation(size))
        for size in (case.members, case.components, len(case.observed))
    )
    other = case.but(order=components, ensemble=case.ensemble[:, members])
    numbers = {"variance": case.variance[values], "values": case.values[..., values]}
    other = other.but(observed=case.observed[values], **numbers)
    # An exact plan between members that coincide is not unique.
    cycles = slice(1 if case.name in ("etpf", "second-order-exact") else None)
    agree(other.results(cycles=cycles), case.results(cycles=cycles), without=["rejected"])


def units_and_zero_points_change_nothing(seed):
    yield (case := Case.drawn(seed))
    unit = torch.from_numpy(10 ** case.rng.uniform(-4, 4, case.components))
    other = case.but(unit=unit, zero=unit * torch.from_numpy(case.rng.normal(0, 100, len(unit))))
    found, expected = other.results(), case.results()
    present = ~case.values.isnan() & ~case.clock.isnan()[..., None]
    shift = (present * unit[case.observed].log()).sum(-1)
    if case.name.startswith("tempered"):
        # An entry that stopped between two steps has only their share of the likelihood.
        share = ((expected["log_likelihood"] - found["log_likelihood"]) / shift).nan_to_num(1.0)
        shift = shift * share.clamp(0, 1).where(~found["converged"], 1.0)
    found["log_likelihood"] += shift
    agree(found, expected, 1e-4)


def a_rejected_value_is_a_missing_one(seed):
    yield (case := Case.drawn(seed, gate=4.0))
    found = case.results()
    missing = case.but(gate=None, values=case.values.masked_fill(found["rejected"], np.nan))
    agree(found, missing.results(), without=["log_likelihood"])


def trailing_gaps_change_nothing(seed):
    yield (case := Case.drawn(seed))
    cycles, observations = slice(CYCLES - 2), case.observations()
    gap = observations[-1].value * np.nan
    observations[-2:] = None, observations[-1].with_numbers(gap)
    found = case.results(observations=observations)
    if found["converged"].all():
        agree(at(found, cycles), case.results(cycles=cycles))


def gradients_are_finite_differences(seed):
    yield (case := Case.drawn(seed))
    names = "gain", "ensemble", "variance"
    steps = [
        torch.from_numpy(np.array(case.rng.normal(size=getattr(case, x).shape))) for x in names
    ]

    def loss(distance):
        changes = {x: getattr(case, x) + distance * s for x, s in zip(names, steps, strict=True)}
        found = case.but(**changes).results()
        total = (found["mean"].sin() + found["spread"]).sum()
        if (
            case.name != "sir"
        ):  # Its gradient also allows for other draws, which a difference cannot.
            total = total + found["log_likelihood"].sum()
        return total, found["converged"].all()

    total, converged = loss(distance := torch.zeros((), dtype=torch.float64, requires_grad=True))
    if converged:
        with warnings.catch_warnings(action="ignore"):  # It may be biased, but must be right.
            (slope,) = torch.autograd.grad(total, distance)
        assert slope.isfinite()
        for step in (1e-6, 1e-4, 1e-8):  # A kink may lie within one, or rounding swamp it.
            with torch.no_grad():
                difference = (loss(step)[0] - loss(-step)[0]) / (2 * step)
            if abs(slope - difference) < (1e-2 if is_loose(case) else 1e-3) * (1 + abs(slope)):
                return
        raise AssertionError(f"the gradient is {slope}, and the difference {difference}")


def subclass(*names):
    def passing_on(method):
        return lambda self, *given, **keywords: method(self, *given, **keywords)

    def change(case):
        letf = case.filter()
        methods = {name: passing_on(getattr(type(letf), name)) for name in names}
        letf.__class__ = type("Own", (type(letf),), methods)
        return {"letf": letf}

    return change


def own_matrix(case):
    """Each particle filter becomes a variant that calls its base class."""
    letf = case.filter()
    for part in letf.modules():
        if isinstance(part, tl.ETPF | tl.SecondOrderETPF | tl.NETF | tl.SIR):
            part.matrix = lambda *given, part=part: type(part).matrix(part, *given)
    return {"letf": letf}


def hooked(case):
    letf = case.filter()
    for part in (letf, getattr(letf, "letf", letf)):
        part.register_forward_hook(lambda letf, given, _: letf.analyse(*given).ensemble)
    return {"letf": letf}


def through_a_layout(case):
    ensemble = case.shaped(case.shown(case.ensemble))
    layout = tl.StateLayout({"z": case.ensemble[0]})
    model = layout.wrap(lambda fields, *rest: {"z": case.model(fields["z"], *rest)})
    return {"model": model, "ensemble": ensemble}


def member_by_member(case):
    """Convolutional needs the operator's derivative."""
    form = case.operator if case.name == "convolutional" else "per_member"
    return {"observations": case.but(operator=form).observations()}


# Each gives the arguments of a run that must have the same results.
NEUTRAL = {
    "analyse": subclass("analyse"),
    "forward": subclass("forward"),
    "both": subclass("forward", "analyse"),
    "hooks": hooked,
    "matrix": own_matrix,
    "one step": lambda case: {"letf": tl.Tempered(case.filter(), 1)},
    "no correction": lambda case: {"letf": tl.Learned(case.filter(), lambda f, a, _: a)},
    "kernels": lambda case: {"letf": case.but(fused=not case.fused).filter()},
    "layout": through_a_layout,
    "per_member": member_by_member,
    "autograd": lambda case: {"ensemble": case.shaped(case.ensemble.clone().requires_grad_())},
    "period": lambda case: {
        "observations": case.but(values=case.values + 3000).observations(period=1000.0)
    },
}


def what_does_nothing_changes_nothing(seed):
    yield (case := Case.drawn(seed))
    yield (name := case.rng.choice(list(NEUTRAL)))
    with same_draws():
        loose = is_loose(case) and name in ("kernels", "autograd")
        agree(case.results(**NEUTRAL[name](case)), case.results(), 1e-2 if loose else 1e-6)


def a_capturable_filter_is_the_default(seed):
    names = [
        *EXACT[:3],
        "enkf-random",
        "netf-symmetric",
        "netf-random",
        "sir",
        "learned",
        *NETWORKS,
    ]
    fixed = {"crashes": False, "bounds": False, "fused": False}
    yield (case := Case.drawn(seed, name=np.random.default_rng(seed).choice(names), **fixed))
    letf = case.filter()
    letf.capturable = True
    with same_draws():
        agree(case.results(letf=letf), case.results(), 1e-5)


def float32_is_near_float64(seed):
    name = np.random.default_rng(seed).choice(
        [x for x in EXACT if x != "tempered-adaptive"] + ["esrf-adaptive", "learned", *NETWORKS]
    )
    case = Case.drawn(seed, name=name, crashes=False)
    # Increments have low rank, so rounding decides which draw of jitter goes in which direction.
    yield (case := case.but(spread=None if case.spread == "jitter" else case.spread))
    # The backward pass has a larger ridge in float32, which shows if a forecast is nearly singular.
    same_ridge = mock.patch.object(backward, "_RIDGE", torch.finfo(torch.float32).eps ** 0.5)
    with same_draws(), same_ridge:
        run = case.run(ensemble=case.shaped(case.ensemble).float())
        assert run.mean.dtype == run.ensemble.dtype == torch.float32
        agree(case.results(run), case.results(), 1e-2)


RULES = [
    a_linear_gaussian_problem_is_solved_exactly,
    an_entry_is_what_it_would_be_alone,
    a_run_in_pieces_is_the_whole,
    order_changes_nothing,
    units_and_zero_points_change_nothing,
    a_rejected_value_is_a_missing_one,
    trailing_gaps_change_nothing,
    gradients_are_finite_differences,
    what_does_nothing_changes_nothing,
    what_does_nothing_changes_nothing,
    float32_is_near_float64,
    a_job_that_is_run_twice_changes_nothing,
]


def has_no_one_result(case):
    """Whether rounding chooses among exact plans, as it does between members that coincide."""
    if case.name not in ("etpf", "second-order-exact"):
        return False
    # Rounding may favour one plan, so it can take many tries to meet another.
    nudges = 1e-13 * torch.from_numpy(case.rng.normal(size=(32, *case.ensemble.shape)))
    spread = case.results()["spread"]
    others = (case.but(ensemble=case.ensemble + x).results()["spread"] for x in nudges)
    return any(((other - spread).abs() > 2e-7).any() for other in others)


def check(seed, rule=None):
    """A rule yields its case and what else it has chosen, so that a failure can say so."""
    rule, chosen = rule or RULES[seed % len(RULES)], []
    try:
        for choice in rule(seed):
            chosen.append(choice)
    except Exception as error:
        if not (isinstance(error, AssertionError) and has_no_one_result(chosen[0])):
            error.add_note(f"seed {seed}, {rule.__name__}: {'; '.join(map(str, chosen))}")
            raise


@pytest.mark.parametrize("first", range(0, SEEDS, 20))
def test_the_rules_hold(first):
    for seed in range(first, first + 20):
        check(seed)


def test_the_capturable_rule_holds():
    for seed in range(30):
        check(seed, a_capturable_filter_is_the_default)


if __name__ == "__main__":
    torch.set_num_threads(1)
    first, *last = map(int, sys.argv[1:])
    seeds, failed = range(first, *last or [first + 1]), 0
    for seed in seeds:
        try:
            check(seed)
        except Exception as error:
            failed += 1
            traceback.print_exception(error, limit=0 if last else None, file=sys.stdout)
            sys.stdout.flush()
    print(f"{failed} of {len(seeds)} failed")
    sys.exit(failed > 0)
