"""Every call, crossed with changes to the data that should leave its answer as it was.

A call gives pure numbers, or ones in the unit and at the place of the rows as first drawn.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest

import deftjax

ROWS = 200


class Change(NamedTuple):
    rows: Callable  # of a column
    unit: float = 1.0
    place: float = 0.0

    def back(self, x):
        return (np.asarray(x, float) - self.place) / self.unit


def _with_far(value, count=1):
    return Change(lambda x: np.r_[np.full(count, value), x[count:]])


CHANGES = {
    "repeat": Change(lambda x: np.repeat(x, 4)),
    "a far value": _with_far(9999),
    "a farther value": _with_far(-1e20),
    "clip": Change(lambda x: np.maximum(x, -1.3)),
    "times 1e20": Change(lambda x: 1e20 * x, 1e20),
    "times 1e-20": Change(lambda x: 1e-20 * x, 1e-20),
    "shift": Change(lambda x: x + 1e9, 1, 1e9),
}


def _fit(change, x, _):
    fit = deftjax.fit(change.rows(x))
    quantiles = change.back(fit.ppf([0.5, 0.8]))
    return [*quantiles, fit.sf(change.place + change.unit), np.log(fit.counts.sum())]


def _many(change, x, y):
    return change.back(deftjax.fit_many([change.rows(x), y])[0].ppf([0.5, 0.8]))


def _pool(change, x, y):
    """One member has the far value, and the answer is of another."""
    groups = np.reshape(change.rows(np.r_[x, y]), (10, -1))
    member = deftjax.fit_many(groups, pool=True, grid_size=64)[-1]
    return [*change.back(member.ppf([0.5, 0.8])), min(member.std() / change.unit, 2) / 3]


def _same(change, x, y):
    return [deftjax.compare(change.rows(x), change.rows(y)).p_value > 0.002]


def _differ(change, x, y):
    found = deftjax.compare(change.rows(x), change.rows(y + 1))
    return [found.p_value < 1e-6, found.divergence().mean, *np.log(found.sizes)]


def _divergence(change, x, y):
    return [deftjax.divergence(change.rows(x), change.rows(y + s), "js") for s in (0, 1)]


def _information(change, x, y):
    """The far values are in different rows, or they would be a dependence."""
    second = [change.rows(z[::-1])[::-1] for z in (y, x + y)]
    return [deftjax.mutual_information(change.rows(x), z) for z in second]


# With how far each number may move.
CALLS = {
    _fit: 0.12,
    _many: 0.12,
    _pool: 0.15,
    _same: 0,
    _differ: 0.03,
    _divergence: 0.03,
    _information: 0.06,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__name__[1:])
def test_the_answer_stays(call, change):
    exact = CHANGES[change].unit != 1 or CHANGES[change].place != 0
    for seed in range(3):
        x, y = np.random.default_rng(seed).normal(size=(2, ROWS))
        with warnings.catch_warnings(action="ignore", category=deftjax.FitWarning):
            before, after = (call(one, x, y) for one in (Change(lambda x: x), CHANGES[change]))
        allowed = min(CALLS[call], 0.01) if exact else CALLS[call]
        np.testing.assert_allclose(np.array(after, float), np.array(before, float), atol=allowed)


@pytest.mark.parametrize("codes", [[3, 0, 2, 1], [1, 2, 3, 9999], [-5, 100, 7.5, 40]])
def test_class_codes_can_be_renamed(codes, r):
    first, second = (r.choice(4, 600, p=p) for p in ([0.1, 0.2, 0.3, 0.4], [0.3, 0.2, 0.1, 0.4]))
    x = first + r.normal(size=600)

    def answers(names):
        a, b = np.take(names, first), np.take(names, second)
        shares = np.diff(deftjax.fit(a).cdf(np.add.outer(names, [-0.25, 0.25])))[:, 0]
        pool = deftjax.fit_many(a.reshape(10, -1), pool=True, grid_size=64)
        pooled = np.diff(pool[0].cdf(np.add.outer(names, [-0.25, 0.25])))[:, 0]
        same, differ = (deftjax.compare(a[:300], one).p_value for one in (a[300:], b))
        losses = deftjax.divergence(a, b, "js"), deftjax.mutual_information(a, x)
        return np.array([*shares, *pooled, same > 0.002, differ < 1e-4, *losses], float)

    np.testing.assert_allclose(answers(codes), answers([0, 1, 2, 3]), atol=0.04)


@pytest.mark.parametrize("unit", [1e19, 1e-25])
def test_spreads_are_in_proportion(unit, r):
    fits = [deftjax.fit(x * scale) for x in [r.normal(size=ROWS)] for scale in (1, unit)]
    plain, scaled = (np.array([f.std(), f.posterior().mean().std], float) for f in fits)
    np.testing.assert_allclose(scaled / unit, plain, rtol=0.1)
