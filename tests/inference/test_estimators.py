import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from zoo import cells, two_subjects

from mixzoo.data import TableWarning
from mixzoo.inference import LDAEstimator, MixtureEstimator, fit
from mixzoo.models import Categorical, GaussianMixture, LinearRegression

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        MixtureEstimator(2, method="em", settings={"num_restarts": 1}),
        MixtureEstimator(2, settings={"num_chains": 1, "num_warmup": 20, "num_samples": 20}),
        LDAEstimator(2, settings={"num_chains": 1, "num_warmup": 20, "num_samples": 20}),
    ],
    ids=["em", "default", "lda"],
)
@pytest.mark.unoptimised
def test_scikit_learns_checks_pass(estimator):
    results = check_estimator(estimator, on_skip=None)
    assert sum(one["status"] == "passed" for one in results) > 40


def test_a_grid_search_over_a_pipeline_finds_old_faithfuls_two_clusters(faithful):
    pipeline = make_pipeline(StandardScaler(), MixtureEstimator(method="em"))
    search = GridSearchCV(pipeline, {"mixtureestimator__n_components": [1, 2]}, cv=2).fit(faithful)
    assert search.best_params_ == {"mixtureestimator__n_components": 2}
    assert np.bincount(search.predict(faithful)).tolist() == [175, 97]


def test_lda_transforms_a_vectorisers_counts():
    pipeline = make_pipeline(CountVectorizer(stop_words="english"), LDAEstimator(2))
    proportions = pipeline.fit_transform(two_subjects(30))
    np.testing.assert_array_equal(proportions.argmax(axis=1), np.arange(30) % 3 == 2)
    assert list(pipeline.get_feature_names_out()) == ["ldaestimator0", "ldaestimator1"]


def test_a_masked_cell_is_missing_as_it_is_in_fit(faithful):
    mask = np.zeros(faithful.shape, bool)
    mask[::9, 1] = True
    masked = np.ma.array(np.where(mask, 1e6, faithful), mask=mask)
    estimator = MixtureEstimator(2, method="em").fit(masked)
    expected = fit(GaussianMixture(2), np.where(mask, np.nan, faithful), "em")
    np.testing.assert_equal(estimator.result_.params, expected.params)
    np.testing.assert_equal(estimator.score_samples(masked), expected.log_prob(masked))


@pytest.mark.unoptimised
@pytest.mark.parametrize("container", cells([pd.DataFrame, np.array], often=[(pd.DataFrame,)]))
def test_a_level_that_only_the_test_fold_has_is_scored_as_missing(container):
    rows = [["yes", "tea"], ["no", "coffee"]] * 20
    rows[0] = ["yes", "cocoa"]
    estimator = MixtureEstimator(family=Categorical(), method="vb")
    search = GridSearchCV(estimator, {"n_components": [1, 2]}, cv=2, error_score="raise")
    with pytest.warns(TableWarning, match="'cocoa' is not among the levels.*as missing"):
        assert search.fit(container(rows)).best_params_ == {"n_components": 2}
    fitted = estimator.fit(container(rows[20:]))
    with pytest.warns(TableWarning):
        unseen = fitted.score_samples(container(rows[:1]))
    assert unseen == fitted.score_samples(container([["yes", None]])) == pytest.approx(np.log(0.5))


@pytest.mark.often
def test_an_arrays_columns_keep_their_places_when_the_response_is_not_the_first(faithful):
    x = faithful.to_numpy()
    estimator = MixtureEstimator(1, LinearRegression(1), method="em").fit(x)
    np.testing.assert_equal(estimator.score_samples(x), estimator.result_.log_prob(x))
