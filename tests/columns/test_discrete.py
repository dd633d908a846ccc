"""A few levels, or coarse counts, are a discrete distribution."""

import jax
import numpy as np
import pytest
from helpers import approx, atoms_of, modes

import deftjax
from deftjax import Status


def levels(r):
    return np.log1p(r.choice([0, 25, 50, 95, 100], 3000, p=[0.55, 0.2, 0.07, 0.13, 0.05]))


@pytest.mark.parametrize(
    "make",
    [
        levels,
        lambda r: r.poisson(0.1, 2000),
        lambda r: r.poisson(1.2, 10_000),
        lambda r: r.geometric(0.8, 5000) - 1,
        lambda r: r.geometric(0.5, 3000),
        lambda r: np.round(r.normal(0, 0.6, 3000)),
        lambda r: r.integers(1, 13, 100),
        lambda r: r.choice([-999, 1, 2, 3], 500),
        lambda r: r.random(300) < 0.9,
    ],
)
def test_it_is_that_of_the_rows(fit, r, make):
    x = 1.0 * make(r)
    estimate, (values, counts) = fit(x), np.unique(x, return_counts=True)
    assert estimate.status == Status.OK and f"discrete, on {len(values)} values" in repr(estimate)
    found = np.transpose([*atoms_of(estimate).items()])
    np.testing.assert_allclose(found, [values, counts / len(x)], rtol=1e-5)
    assert estimate.counts.sum() == approx(len(x), rel=1e-5)
    assert estimate.mean() == approx(x.mean(), abs=1e-5 * x.std())
    levels = np.array([0.8, len(x) - 0.8]) / len(x)
    np.testing.assert_allclose(estimate.ppf(levels), values[[0, -1]], rtol=1e-6)
    assert 0 < estimate.cdf(values[0] - 1e-9 - 1e-6 * abs(values[0])) < 0.7 / len(x)


def test_its_error_bars_are_those_of_a_mean_of_rows(r):
    x = levels(r)
    mean = deftjax.fit(x).posterior(jax.random.key(0), 4000).mean()
    assert mean.std == approx(x.std() / len(x) ** 0.5, rel=0.04)


def test_a_curve_can_be_had_instead(r):
    smooth = deftjax.fit(r.binomial(8, 0.5, 2000), atoms=False)
    assert not atoms_of(smooth) and modes(smooth.density) == 1


def test_a_few_rows_that_happen_to_tie_are_no_levels():
    assert not atoms_of(deftjax.fit([1, 1, 2, 2, 3, 4, 4, 6]))


def test_levels_far_from_zero_keep_their_digits(r):
    x = 1.7e9 + r.choice(3, 500, p=[0.9, 0.05, 0.05])
    assert [*atoms_of(deftjax.fit(x))] == [1.7e9, 1.7e9 + 1, 1.7e9 + 2]


def test_long_data_keep_their_rarest_values(r):
    x = r.permutation(np.r_[np.zeros(400_000), np.ones(9000), 2:9])
    estimate = deftjax.fit(x)
    assert [*atoms_of(estimate)] == [*range(9)] and "discrete" in repr(estimate)
    assert estimate.sf(1.5) == approx(7.7 / len(x), rel=2e-3)  # with the levels that were not seen
