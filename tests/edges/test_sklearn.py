import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import LINE, approx, two_peaks
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import deftjax
from deftjax.sklearn import DeftDensity

pytestmark = pytest.mark.filterwarnings("ignore::deftjax.FitWarning")
X = two_peaks()[:, None]


def test_scores_and_samples():
    model = DeftDensity(**LINE).fit(X)
    np.testing.assert_allclose(model.score_samples(X), deftjax.fit(X, **LINE).logpdf(X), rtol=1e-5)
    assert model.score(X) == approx(model.score_samples(X).sum())
    assert model.sample(5, random_state=0).shape == (5, 1)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.sample(5, random_state=0), model.sample(5, random_state=0))


def test_scores_are_finite_past_automatic_ends_only():
    below, near, far = (
        DeftDensity(bounds=(-5, None), **LINE).fit(X).score_samples([[-6], [9], [90]])
    )
    assert below == -np.inf < far < near < -5


def test_grid_search_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), DeftDensity(**LINE))
    grid = {"deftdensity__length_scale": [0.3, 30]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X)
    assert search.best_params_ == {"deftdensity__length_scale": 0.3}


def test_estimator_checks():
    """Only those that fit more than three features may fail, and only for that."""
    model = DeftDensity(alpha=2, grid_size=4, length_scale=1.0)
    results = check_estimator(model, on_fail=None, on_skip=None)
    errors = [one["exception"] for one in results if one["status"] == "failed"]
    assert all("limit is 3" in f"{error} {error.__cause__}" for error in errors), errors
    assert sum(one["status"] == "passed" for one in results) >= 30


def test_weights_are_taken_as_by_other_estimators():
    model, ones = DeftDensity(**LINE), np.ones(len(X))
    assert model.fit(X, sample_weight=2.0).score(X) == approx(model.fit(X).score(X), rel=1e-4)
    for wrong, message in [
        (np.r_[np.nan, ones[1:]], "sample_weight contains NaN"),
        (np.r_[-1, ones[1:]], "Negative"),
        (ones[1:], "shape"),
        (0 * ones, "zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, sample_weight=wrong)


def test_tails_continue_past_an_inferred_edge_and_beside_a_point_mass(r):
    x = np.r_[r.exponential(size=900), np.full(100, -999.0)][:, None]
    scores = DeftDensity().fit(x).score_samples([[0.01], [-0.01], [-5], [-500], [-2000]])
    assert np.all(np.isfinite(scores)) and np.all(np.diff(scores) < 0.05)
    assert DeftDensity(bounds=(0, None)).fit(x[:900]).score_samples([[-0.01]]) == -np.inf


def test_options_by_the_names_of_features():
    frame = pd.DataFrame({"size": np.abs(two_peaks())})
    model = DeftDensity(bounds={"size": (0, None)}, **LINE).fit(frame)
    by_place = DeftDensity(bounds=(0, None), **LINE).fit(frame)
    asked = pd.DataFrame({"size": [-1.0, 1]})
    np.testing.assert_array_equal(model.score_samples(asked), by_place.score_samples(asked))
    assert model.score_samples(asked)[0] == -np.inf
