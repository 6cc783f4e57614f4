"""The same data give the same fit, whatever holds them."""

import gzip
import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import io, sparse
from zoo import two_subjects

from mixzoo.data import Corpus, TextWarning, load, read_corpus, read_table
from mixzoo.data.conversion import as_corpus
from mixzoo.data.table import as_table
from mixzoo.diagnostics import check, select
from mixzoo.inference import FitWarning, MixtureEstimator, fit
from mixzoo.models import (
    LDA,
    Categorical,
    DirichletWeights,
    Gaussian,
    GaussianMixture,
    Mixture,
    MultinomialMixture,
    Poisson,
    Product,
)

pytestmark = pytest.mark.filterwarnings("error::mixzoo.data.TextWarning")

# The examples have one shape, so that they share compiled code. Shrinking one would take minutes.
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=4, phases=[Phase.generate]
)
QUICKLY = {"method": "em", "num_restarts": 1, "max_iter": 5, "tol": 0}
TEXTS = two_subjects(12)
WORDS = ["budget", "café", "goals", "налог"]


def frames(frame):
    """Of each library, and of each of pandas's sets of types."""
    table = pa.Table.from_pandas(frame, preserve_index=False)
    return {
        "nullable": frame.convert_dtypes(),
        "arrow types": frame.convert_dtypes(dtype_backend="pyarrow"),
        "objects": frame.astype(object),
        "polars": pl.from_arrow(table),
        "lazy polars": pl.from_arrow(table).lazy(),
        "arrow table": table,
        "arrow batch": table.to_batches()[0],
    }


def columns(cells):
    series = pd.Series(cells)
    return {
        "series": series,
        "nullable series": series.convert_dtypes(),
        "arrow series": series.convert_dtypes(dtype_backend="pyarrow"),
        "extension array": series.convert_dtypes().array,
        "array": np.array(cells),
        "polars series": pl.Series(cells),
        "arrow array": pa.array(cells),
        "chunked array": pa.chunked_array([cells[:3], cells[3:]]),
        "one column": series.to_frame("cells"),
        "one polars column": pl.DataFrame({"cells": cells}),
        "values of one column": series.to_frame().values,
    }


def assert_all_fit_alike(model, reference, others, **keywords):
    expected = fit(model, reference, **QUICKLY, **keywords)
    for name, data in others.items():
        found = fit(model, data, **QUICKLY, **keywords)
        np.testing.assert_equal(found.params, expected.params, name)
        np.testing.assert_equal(expected.log_prob(data), expected.log_prob(reference), name)


@pytest.mark.often
@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@seeded
@given(seed=st.integers(0, 2**32), scale=st.sampled_from([1e-3, 1.0, 1e4]))
def test_a_table_gives_one_fit_in_every_container_and_file(tmp_path_factory, seed, scale):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "length": [float(f"{one:.4g}") for one in rng.normal(3, 1, 24) * scale],
            "visits": rng.poisson(4, 24),
            "paid": rng.permutation([True, False] * 12),
            "drink": rng.permutation(["tea", "café", "mate"] * 8),
        }
    )
    frame = frame.mask(rng.permutation(np.eye(24, 4, dtype=bool)))
    family = Product(
        (Gaussian("diagonal"), "length"), (Poisson(), "visits"), (Categorical(), ["paid", "drink"])
    )
    table = pa.Table.from_pandas(frame, preserve_index=False)
    others = frames(frame) | {
        "categories": frame.astype({"drink": "category"}),
        "arrow categories": frame.astype(
            {"drink": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}
        ),
        "polars categories": pl.from_arrow(table).cast({"drink": pl.Categorical}),
        "dict of lists": table.to_pydict(),
        "dict of arrow columns": dict(zip(frame, table.columns, strict=True)),
        "list of dicts": table.to_pylist(),
        "record array": frame.to_records(index=False),
    }
    folder = tmp_path_factory.mktemp("table")
    frame.to_csv(folder / "a.csv", index=False)
    frame.to_csv(folder / "b.tsv.gz", index=False, sep="\t", encoding="utf-16")
    frame.to_csv(folder / "c.csv", index=False, sep=";", decimal=",")
    frame.to_csv(folder / "d.txt", index=False, sep=" ", na_rep="NA")
    frame.to_excel(folder / "e.xlsx", index=False)
    frame.to_parquet(folder / "f.parquet")
    for path in folder.iterdir():  # a decimal comma is to change nothing that has a type
        others[path.name] = read_table(path, decimal="," if path.name[0] in "cef" else None)
    assert_all_fit_alike(Mixture(family, DirichletWeights(2)), frame, others)

    numbers = frame[["length", "visits"]].to_numpy()
    masked = np.ma.array(np.nan_to_num(numbers, nan=-1), mask=np.isnan(numbers))
    np.save(folder / "g.npy", numbers)
    unnamed = {
        "lists": np.where(np.isnan(numbers), None, numbers).tolist(),
        "masked": masked,
        "masked rows": list(masked),
        "objects": frame[["length", "visits"]].convert_dtypes().values,
        "npy": read_table(folder / "g.npy"),
    }
    assert_all_fit_alike(GaussianMixture(2, "diagonal"), numbers, unnamed)


@pytest.mark.often
@pytest.mark.filterwarnings("ignore::mixzoo.inference.FitWarning")
@seeded
@given(counts=arrays(np.int64, (6, 4), elements=st.integers(1, 9), fill=st.nothing()))
def test_a_corpus_gives_one_fit_in_every_container_and_file(tmp_path_factory, counts):
    counts = counts * ~np.eye(6, 4, dtype=bool)
    tokens = [np.repeat(WORDS, row).tolist() for row in counts]
    texts = [" ".join(one) for one in tokens]
    frame = pd.DataFrame(counts, columns=WORDS)
    others = frames(frame) | columns(texts)
    others |= {
        "sparse frame": frame.astype(pd.SparseDtype(int, 0)),
        "sparse": Corpus(sparse.csc_matrix(counts), WORDS),
        "words to ids": Corpus(jnp.array(counts), dict(reversed([*zip(WORDS, range(4))]))),  # noqa: B905
        "nullable values": Corpus(frame.convert_dtypes().values, pl.Series(WORDS)),
        "rows of a query": [(text,) for text in texts],
        "tokens": tokens,
        "polars tokens": pl.Series(tokens),
        "arrow tokens": pd.Series(tokens, dtype=pd.ArrowDtype(pa.list_(pa.string()))),
    }
    folder = tmp_path_factory.mktemp("corpus")
    bags = [[f"{word}:{n}" for word, n in enumerate(row) if n] for row in counts]
    entries = [f"{d + 1} {w + 1} {counts[d, w]}" for d, w in np.argwhere(counts)]
    contents = {
        "lines.txt": "\n".join(texts),
        "texts.csv": "\n".join(["text", *texts]),
        "texts.jsonl": "\n".join(json.dumps({"text": text}) for text in texts),
        "counts.csv": frame.to_csv(index=False),
        "corpus.lda-c": "\n".join(" ".join([str(len(bag)), *bag]) for bag in bags),
        "docword.small.txt": "\n".join(["6", "4", str(len(entries)), *entries]),
    }
    vocabularies = ["corpus.lda-c.vocab", "vocab.small.txt", "market.vocab"]
    files = {f"folder/{number}.txt": text for number, text in enumerate(texts)}
    (folder / "folder").mkdir()
    for name, content in (contents | files | dict.fromkeys(vocabularies, "\n".join(WORDS))).items():
        (folder / name).write_text(content, "utf-8")
    (folder / "lines.gz").write_bytes(gzip.compress(contents["lines.txt"].encode()))
    io.mmwrite(folder / "market.mtx", sparse.coo_array(counts))
    for name in [*contents, "folder", "lines.gz", "market.mtx"]:
        others[name] = read_corpus(folder / name)
        assert list(others[name].vocabulary) == WORDS, name
    assert_all_fit_alike(MultinomialMixture(2), Corpus(counts, WORDS), others)


def test_weights_and_labels_give_one_fit_in_every_container(faithful):
    weight = (np.arange(272) % 3).tolist()
    labels = (faithful["waiting"] > 70).astype(int).tolist()
    expected = fit(GaussianMixture(2), faithful, sample_weight=weight, init=labels, **QUICKLY)
    for name, own in columns(weight).items():
        init = columns(labels)[name]
        found = fit(GaussianMixture(2), faithful, sample_weight=own, init=init, **QUICKLY)
        np.testing.assert_equal(found.params, expected.params, name)


def test_a_masked_count_or_weight_is_refused(faithful):
    with pytest.raises(ValueError, match="Document 0, word '1': nan is not a count"):
        fit(LDA(2), np.ma.masked_equal([[1, 9], [2, 3]], 9))
    with pytest.raises(ValueError, match="never missing"):
        fit(GaussianMixture(2), faithful, "em", sample_weight=np.ma.masked_less(range(272), 1))


@pytest.mark.parametrize("name", ["one polars column", "values of one column", "arrow array"])
def test_a_column_of_texts_is_the_list_of_those_texts(name):
    found = Corpus.from_texts(columns(TEXTS)[name])
    assert list(found.texts) == TEXTS
    assert (found.counts != Corpus.from_texts(TEXTS).counts).nnz == 0


def test_several_columns_of_text_are_refused():
    frame = pd.DataFrame({"title": "Notes", "text": TEXTS})
    for table in (frame, frame.values, frame.values.tolist(), pl.from_pandas(frame), {"a": TEXTS}):
        with pytest.raises(ValueError, match="several columns"):
            fit(LDA(2), table)


@pytest.mark.parametrize("name", ["polars", "arrow table", "nullable"])
def test_counts_are_matched_to_a_fits_words_by_name(name):
    corpus = Corpus.from_texts(TEXTS)
    frame = pd.DataFrame(corpus.counts.toarray(), columns=corpus.vocabulary)
    result = fit(MultinomialMixture(2), frames(frame)[name], "em")
    assert result.vocabulary == corpus.vocabulary
    reordered = frames(frame.iloc[:, ::-1])[name]
    np.testing.assert_equal(result.predict_proba(reordered), result.predict_proba(corpus))


def test_a_frame_of_counts_names_its_words_and_documents_unless_the_names_are_made_up():
    index = pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])
    corpus = Corpus(pd.DataFrame([[1, 0], [2, 3]], index, ["tax", "team"]))
    assert (corpus.vocabulary, corpus.names[1]) == (("tax", "team"), "('a', 2)")
    assert Corpus(pl.DataFrame(np.eye(2))).vocabulary == ("0", "1")
    assert Corpus(np.eye(2), pd.Series({"team": 1, "tax": 0})).vocabulary == ("tax", "team")


def test_a_fit_to_phrases_takes_a_lone_phrase_as_a_token():
    like = Corpus.from_texts([["new york", "tax cut"], ["tax cut"]])
    assert as_corpus([["new york"]], like).counts.toarray().tolist() == [[1, 0]]


def test_only_pandass_own_series_are_aligned_in_a_dict_of_columns():
    series = pd.Series([1.0, 2.0, 3.0], [2, 0, 1])
    columns = {"a": series, "b": series.index, "c": pl.Series([1, 2, 3]), "d": series.array}
    assert as_table(columns).values.tolist() == [[1, 2, 1, 1], [2, 0, 2, 2], [3, 1, 3, 3]]


def test_a_masked_row_among_plain_ones_keeps_its_mask():
    rows = [np.array([1.0, 2.0]), np.ma.masked_equal([3.0, -999], -999)]
    np.testing.assert_equal(as_table(rows).values, [[1, 2], [3, np.nan]])


def test_numbers_in_an_array_are_the_levels_of_that_value():
    table = as_table(np.array([[1], [3]]), ["a"], levels={"a": ("01", "02", "03")})
    assert table.values.ravel().tolist() == [0, 2]


def test_half_an_emoji_is_read_and_saved(tmp_path):
    lines = [json.dumps({"text": f"{text} \ud83d", "by\ud83d": "\ude00"}) for text in TEXTS]
    (tmp_path / "posts.jsonl").write_text("\n".join(lines))
    corpus = read_corpus(tmp_path / "posts.jsonl")
    assert list(corpus.texts) == [f"{text} \ufffd" for text in TEXTS]
    tokens = [[*text.split(), "\ud83d", "\ud83e"] for text in TEXTS]
    result = fit(MultinomialMixture(2), tokens, "em")
    result.save(tmp_path / "fit.nc")
    np.testing.assert_equal(result.predict(tokens[:1]), result.labels[:1])


@pytest.mark.parametrize("name", ["corpus.lda-c.vocab", "corpus.vocab"])
def test_the_words_beside_a_file_of_counts_are_found(tmp_path, name):
    (tmp_path / "corpus.lda-c").write_text("2 0:1 1:2\n1 1:3\n")
    (tmp_path / name).write_text("tax\nteam\n")
    assert read_corpus(tmp_path / "corpus.lda-c").vocabulary == ("tax", "team")
    (tmp_path / name).rename(tmp_path / "vocab.txt")
    with pytest.warns(TextWarning, match="by number only. If vocab.txt holds them"):
        read_corpus(tmp_path / "corpus.lda-c")


def test_an_option_that_does_not_apply_to_the_documents_is_announced(tmp_path):
    (tmp_path / "texts.jsonl").write_text('{"text": "taxes"}\n')
    with pytest.warns(TextWarning, match="text column that was named is not used"):
        read_corpus(tmp_path / "texts.jsonl", "lines", column="text")
    with pytest.warns(TextWarning, match="tokenizer was not used"):
        Corpus.from_texts([["the", "tax"]], tokenizer=Corpus.from_texts(TEXTS).tokenizer)


@pytest.mark.parametrize(("model", "method"), [(LDA(2), "auto"), (MultinomialMixture(2), "em")])
def test_text_whose_words_never_recur_is_a_serious_finding(model, method):
    words = ["ภาษี", "งบประมาณ", "หนี้", "รัฐบาล", "ทีม", "ประตู", "โค้ช", "แข่งขัน"]
    texts = ["".join(np.random.default_rng(seed).choice(words, 8)) for seed in range(30)]
    with pytest.warns(FitWarning, match="occur only once.*tokenizer"):
        assert not check(fit(model, texts, method)).ok


class TestIndexedWeights:
    frame = load("faithful").rename(index="row {}".format)
    weight = pd.Series(np.arange(272) % 4, frame.index)
    shuffled = weight.sample(frac=1, random_state=0)

    @pytest.mark.parametrize(
        "call",
        [
            lambda x, w: fit(GaussianMixture(2), x, "vb", sample_weight=w),
            lambda x, w: fit(GaussianMixture(2), x, "vb").update(x, sample_weight=w),
            lambda x, w: MixtureEstimator(2, method="vb").fit(x, sample_weight=w).result_,
            lambda x, w: (
                select(GaussianMixture(2), x, [2], criteria="elbo", sample_weight=w).result
            ),
            lambda x, w: fit(GaussianMixture(2), x, "vb", sample_weight=w.reindex(x.index)).resume(
                x, sample_weight=w
            ),
        ],
        ids=["fit", "update", "estimator", "select", "resume"],
    )
    def test_they_are_aligned_by_index(self, call):
        expected = call(self.frame, self.weight)
        np.testing.assert_equal(call(self.frame, self.shuffled).params, expected.params)

    def test_other_labels_are_refused_and_none_go_by_position(self):
        def fitted(weight):
            return fit(GaussianMixture(2), self.frame, "vb", sample_weight=weight).params

        with pytest.raises(ValueError, match="index of sample_weight does not match"):
            fitted(self.weight.rename(index={"row 0": "other"}))
        np.testing.assert_equal(fitted(self.weight.reset_index(drop=True)), fitted(self.weight))

    @pytest.mark.parametrize(
        "index", [[*range(136)] * 2, pd.MultiIndex.from_product([range(136), ["a", "b"]])]
    )
    def test_plain_ones_go_by_position_where_the_rows_labels_repeat_or_nest(self, index):
        weight = self.weight.sort_values().to_numpy()
        found, expected = (
            fit(GaussianMixture(2), self.frame.set_axis(index), "vb", sample_weight=own).params
            for own in (pd.Series(weight), weight)
        )
        np.testing.assert_equal(found, expected)


def test_a_polars_enum_keeps_the_order_of_its_levels():
    scale = ["low", "mid", "high"]
    frame = pl.DataFrame({"rating": pl.Series(scale[::-1] * 5, dtype=pl.Enum(scale))})
    for data in (frame, frame["rating"]):
        result = fit(Mixture(Categorical(), DirichletWeights(1)), data, "em")
        assert list(result.idata["posterior"]["level"].values) == [f"rating={x}" for x in scale]


def test_levels_that_never_occur_add_nothing_to_the_bic():
    answers = pd.DataFrame([["yes", "tea"], ["no", "coffee"], ["no", "tea"]] * 20)
    declared = answers.astype(pd.CategoricalDtype(["yes", "no", "tea", "coffee", "cocoa"]))
    model = Mixture(Categorical(), DirichletWeights(1))
    plain, found = (select(model, one, [2]).table["bic"] for one in (answers, declared))
    np.testing.assert_allclose(found, plain, atol=1e-3)
