import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment
from zoo import two_subjects

from mixzoo.data import Corpus, TableWarning, TextWarning, read_table
from mixzoo.diagnostics import plot_topic_effects, report, topic_effects
from mixzoo.diagnostics.topics.effects import checked, course_of
from mixzoo.inference import Fit, fit
from mixzoo.models import HDP, LDA, GaussianMixture, MultinomialMixture

pytestmark = pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")

SHARES = np.array([0.35, 0.3, 0.2, 0.15])
EFFECTS = np.array([[-0.1, 0, 0.1, 0], [0, -0.08, 0, 0.08], [0, 0, 0, 0]])  # terms by topics
SHORT = {"num_chains": 2, "num_warmup": 100, "num_samples": 100}


def simulated(seed, num_documents=400, length=40, one_topic=False):
    """Counts, their covariates and their topics. The mean proportions are linear in the terms."""
    rng = np.random.default_rng(seed)
    topics = rng.dirichlet(np.full(200, 0.1), 4)
    table = pd.DataFrame(
        {
            "age": rng.uniform(-1, 1, num_documents),
            "party": rng.choice(["a", "b"], num_documents),
            "noise": rng.normal(size=num_documents),
        }
    )
    means = SHARES + design_of(table) @ EFFECTS
    proportions = rng.multinomial(1, means) if one_topic else [*map(rng.dirichlet, means)]
    return rng.multinomial(length, proportions @ topics), table, topics


def design_of(table):
    return np.c_[table["age"], table["party"] == "b", table["noise"]].astype(float)


def matched(result, topics):
    return linear_sum_assignment(-np.minimum(topics[:, None], result.params["topics"]).sum(2))[1]


def estimates(result, table, topics):
    """The mean, the lower end and the upper end, each as terms by true topics."""
    found = topic_effects(result, table)[["mean", "lower", "upper"]].to_numpy()
    return found.reshape(-1, 3, 3)[matched(result, topics)].T


@pytest.fixture(scope="module")
def case():
    counts, table, topics = simulated(0)
    return fit(LDA(4), counts, **SHORT), table, topics


@pytest.mark.parametrize(
    ("model", "settings", "count"),
    [
        pytest.param(LDA(4), SHORT, 200, marks=pytest.mark.slow),
        pytest.param(LDA(4), {"method": "vb"}, 100, marks=pytest.mark.slow),
        pytest.param(HDP(), SHORT, 100, marks=pytest.mark.slow),
        pytest.param(MultinomialMixture(4), {"method": "vb"}, 100, marks=pytest.mark.slow),
    ],
    ids=["sampler", "vb", "hdp", "mixture"],
)
def test_the_intervals_cover_an_effect_and_no_effect_at_their_rate(model, settings, count):
    covered = []
    for seed in range(count):
        counts, table, topics = simulated(seed, one_topic=not isinstance(model, LDA | HDP))
        _, lower, upper = estimates(fit(model, counts, seed=seed, **settings), table, topics)
        covered.append((lower <= EFFECTS) & (upper >= EFFECTS))
    for chosen in (EFFECTS != 0, EFFECTS == 0):
        rates = np.array(covered)[:, chosen].mean(axis=1)
        assert abs(rates.mean() - 0.95) < 3 * rates.std() / np.sqrt(count)


def test_effects_are_not_shrunk_as_the_proportions_are():
    counts, table, topics = simulated(1, 20_000, length=8)
    result = fit(LDA(4, alpha=0.25), counts, num_chains=1, num_warmup=150, num_samples=20)
    mean, lower, upper = estimates(result, table, topics)
    assert (abs(mean - EFFECTS) < upper - lower).all()  # four standard errors
    design = np.c_[design_of(table), np.ones(len(table))]
    plain = np.linalg.lstsq(design, result.params["proportions"][:, matched(result, topics)])[0]
    assert (plain[:3] * EFFECTS).sum() < 0.9 * np.square(EFFECTS).sum()


def test_the_table_names_its_terms_and_the_shares_changes_cancel(case):
    result, table, _ = case
    found = topic_effects(result, table)
    assert list(found) == ["topic", "term", "mean", "lower", "upper"]
    assert list(found["term"][:3]) == ["age", "party=b", "noise"]
    np.testing.assert_allclose(found.groupby("term")["mean"].sum(), 0, atol=1e-8)
    narrow = topic_effects(result, table, prob=0.5)
    assert (narrow["lower"] > found["lower"]).all()


def test_a_date_counts_in_years_and_a_categorical_sets_the_first_level(case):
    result, table, _ = case
    days = pd.to_timedelta(3652.425 * table["age"], unit="D")
    other = table.assign(
        age=pd.Timestamp("2000-01-01") + days, party=pd.Categorical(table["party"], ["b", "a"])
    )
    expected = topic_effects(result, table)["mean"] * np.tile([0.1, -1, 1], 4)
    np.testing.assert_allclose(topic_effects(result, other)["mean"], expected, rtol=1e-6)


def test_a_saved_fit_gives_the_same_effects(case, tmp_path):
    result, table, _ = case
    result.save(tmp_path / "fit.nc")
    loaded = topic_effects(Fit.load(tmp_path / "fit.nc"), table)
    pd.testing.assert_frame_equal(loaded, topic_effects(result, table))


def test_rows_are_matched_by_index():
    counts, table, _ = simulated(0, 60)
    texts = pd.Series([" ".join(f"w{word}" for word in np.flatnonzero(row)) for row in counts])
    result = fit(LDA(2, seeds={"first": [texts[0].split()[0]]}), texts[::-1], **SHORT)
    found = topic_effects(result, table)
    pd.testing.assert_frame_equal(
        found, topic_effects(result, table.sample(frac=1, random_state=0))
    )
    assert "first" in set(found["topic"])


def test_an_index_that_may_or_may_not_number_the_documents_draws_a_warning(case):
    result, table, _ = case
    with pytest.warns(TextWarning, match="sort_index"):
        found = topic_effects(result, table.set_axis(table.index[::-1]))
    pd.testing.assert_frame_equal(found, topic_effects(result, table))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda table: table["noise"].mask(table.index < 7), "7 lack extra"),
        (lambda table: 2 * table["age"] + 1, "extra follow from those before"),
        (lambda table: np.where(table.index == 3, "y", "x"), "extra=y rest on one document"),
        (lambda table: 1, r"extra \(constant\)"),
        (lambda table: [f"note {row} of many" for row in table.index], "left out: extra"),
    ],
)
def test_what_cannot_be_estimated_is_named(case, column, message):
    result, table, _ = case
    with pytest.warns(TableWarning, match=message):
        found = topic_effects(result, table[["age"]].assign(extra=column(table)))
    assert np.isfinite(found.query("term == 'age'")["lower"]).all()


def test_mistakes_are_named(case, faithful):
    result, table, _ = case
    for call, message in [
        (lambda: topic_effects(result, table[:10]), "400"),
        (lambda: topic_effects(result, "age"), r"frame\['age'\]"),
        (lambda: topic_effects(result, table, prob=95), "prob"),
        (lambda: topic_effects(result, table * 0), "no covariate"),
        (lambda: topic_effects(fit(GaussianMixture(2), faithful, "em"), faithful), "distal"),
        (lambda: plot_topic_effects(result, table, "year"), "Choose from age, party, noise"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_the_curve_follows_a_rise_and_fall():
    rng = np.random.default_rng(0)
    year = rng.uniform(0, 1, 2000)
    share = 0.2 + 0.6 * np.sin(np.pi * year)
    topics = np.kron(np.eye(2), np.full(10, 0.1))
    counts = rng.multinomial(20, np.c_[share, 1 - share] @ topics)
    result = fit(
        LDA(2, seeds={"peak": ["w0"]}), Corpus(counts, [f"w{n}" for n in range(20)]), **SHORT
    )
    course = course_of(*checked(result, pd.Series(year, name="year"), 0.95, ""), 0, 0.95)
    mean, lower, upper = (
        one[:, list(result.component_names).index("peak")] for one in course.shares
    )
    assert np.corrcoef(mean, np.sin(np.pi * course.points))[0, 1] > 0.99
    assert ((lower < mean) & (mean < upper)).all()


def test_the_plot_has_a_panel_for_each_topic_and_draws_users_text(case):
    result, table, _ = case
    odd = table.assign(party=table["party"].map({"a": "$\\frac$", "b": "b"}))
    figure = plot_topic_effects(result, odd, "party", topics=[1, 2])
    figure.canvas.draw()
    assert [axes.get_title()[0] for axes in figure.axes] == ["1", "2"]
    assert len(plot_topic_effects(result, table).axes) == 4


def test_the_report_shows_the_effects_and_keeps_text_as_text(case, tmp_path):
    result, table, _ = case
    odd = table.assign(party=table["party"].map({"a": "<i>a", "b": "<script>b"}))
    with warnings.catch_warnings():
        warnings.simplefilter("error", TableWarning)
        report(result, tmp_path / "report.html", table=odd)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "party=&lt;script&gt;b" in page
    assert "<script>b" not in page
    assert "<i>a" not in page


def test_covariates_that_pandas_read_never_slip_against_texts_that_read_table_read(tmp_path):
    frame = pd.DataFrame({"text": two_subjects(30), "year": np.arange(30) % 3})
    frame.to_parquet(tmp_path / "texts.parquet")
    ours = read_table(tmp_path / "texts.parquet")
    result = fit(LDA(2), ours["text"][:-1], num_warmup=50, num_samples=50)
    with pytest.raises(ValueError, match="numbered in different ways"):
        topic_effects(result, frame["year"])
    assert len(topic_effects(result, ours["year"])) == 2
    result = fit(LDA(2), ours["text"][::-1], num_warmup=50, num_samples=50)
    with pytest.raises(ValueError, match="no longer in the file's order"):
        topic_effects(result, frame["year"])
