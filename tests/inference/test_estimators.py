import numpy as np
import pytest
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from zoo import two_subjects

from mixzoo.inference import LDAEstimator, MixtureEstimator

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
