import gzip
import json

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from mixzoo.data import Corpus, TextWarning, Tokenizer, load, read_corpus
from mixzoo.data.conversion import as_corpus

TEXTS = ["Taxes, taxes and the café", "", 'A "café"; trade']
WORDS = ("café", "taxes", "trade")
COUNTS = np.array([[1, 2, 0], [0, 0, 0], [1, 0, 1]])
FILES = {
    "a.txt": "\n".join(TEXTS),
    "a.csv": pd.DataFrame({"id": ["a", "b", "c"], "answer": TEXTS, "age": 3}).to_csv(index=False),
    "a.tsv": pd.DataFrame({"answer": TEXTS, "age": 3}).to_csv(index=False, sep="\t"),
    "column.csv": 'answer\n"Taxes, taxes and the café"\n\ncafé trade\n',
    "a.jsonl": "\n".join(json.dumps({"id": 1, "body": text or None}) for text in TEXTS),
    "a.ldac": "2 1:2 0:1\n0\n2 0:1 2:1\n",
    "a.dat": "2 1:2 0:1\n0\n2 0:1 2:1\n",
    "docword.a.txt": "3\n3\n4\n1 1 1\n1 2 2\n3 1 1\n3 3 1\n",
    "a.mtx": "%%MatrixMarket matrix coordinate integer general\n3 3 4\n1 1 1\n1 2 2\n3 1 1\n3 3 1",
    "counts.csv": pd.DataFrame(COUNTS, columns=WORDS).to_csv(index=False),
    "named.csv": "doc,café,taxes,trade\nMoby Dick,1,2,0\nb,0,0,0\nc,1,0,1\n",
    "ids.csv": "id,café,taxes,trade\n101,1,2,0\n102,0,0,0\n103,1,0,1\n",
    "quotes.tsv": 'id\ttext\n1\t"Taxes taxes café\n2\t\n3\tcafé" trade\n',
    "indexed.csv": pd.DataFrame(COUNTS, columns=WORDS).to_csv(),
}


def assert_is_the_corpus(corpus):
    assert corpus.vocabulary == WORDS
    np.testing.assert_array_equal(corpus.counts.toarray(), COUNTS)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("form", ["plain", "gzip", "windows"])
def test_every_format_gives_the_same_corpus(tmp_path, name, form):
    for vocabulary in ("a.vocab", "vocab.a.txt"):
        (tmp_path / vocabulary).write_text("\n".join(WORDS) + "\n", "utf-8")
    path = tmp_path / (name + ".gz" * (form == "gzip"))
    content = FILES[name].encode()
    if form == "windows":
        content = FILES[name].replace("\n", "\r\n").encode("utf-16")
    path.write_bytes(gzip.compress(content) if form == "gzip" else content)
    assert_is_the_corpus(read_corpus(path))


def test_a_folder_is_read_in_order_and_says_what_it_skipped(tmp_path):
    (tmp_path / "sub").mkdir()
    for name, text in zip(
        ["a.txt", "b.md", "sub/c.txt", ".hidden", "d.pdf"], TEXTS * 2, strict=False
    ):
        (tmp_path / name).write_text(text, "utf-8")
    with pytest.warns(TextWarning, match=r"1 file.*d\.pdf"):
        corpus = read_corpus(tmp_path)
    assert_is_the_corpus(corpus)
    assert list(corpus.names) == ["a.txt", "b.md", "sub/c.txt"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.ldac", "1 3:1", "word id 3"),
        ("a.ldac", "0\n1 999:1", "Document 1 has the word id 999"),
        ("a.ldac", "1 -1:1", "word id -1"),
        ("a.ldac", "1 0:1\n2 0:1", "Line 2"),
        ("docword.a.txt", "2\n3\n2\n1 1 1\n2 4 1\n", "numbered from 1"),
        ("a.mtx", FILES["a.mtx"][:-6], "whole"),
        ("a.csv", "one,two\nsome words,more words\n", "columns one, two"),
        ("a.csv", "one\nsome words\nwords, unquoted\n", "line 3"),
        ("a.csv", "FirstPass,,\nid,answer,age\n1,some words,3\n", "Remove any title"),
        ("a.json", '[{"text": "a"}]', "one object a line"),
        ("a.jsonl", '{"text": "a"}\n{', "Line 2"),
        ("a.txt", " \n", "empty"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, name, content, message):
    (tmp_path / "a.vocab").write_text("a\nb\nc")
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        read_corpus(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("We’ve the Nation’s ﬁnest CAFÉS, don't we? 1961", ["nation", "finest", "cafés"]),
        ("cafe\u0301 co\u00adop covid19", ["café", "coop", "covid19"]),
        ("हिन्दी भाषा, Привет", ["हिन्दी", "भाषा", "привет"]),
        ("经济abc", ["经", "济", "abc"]),
    ],
)
def test_the_tokenizer_knows_unicode(text, words):
    assert Tokenizer()(text) == words


def test_document_frequency_limits_the_vocabulary():
    assert Corpus.from_texts(TEXTS, min_df=2).vocabulary == ("café",)
    assert Corpus.from_texts(TEXTS, max_df=0.5).vocabulary == ("taxes", "trade")
    assert "the" in Corpus.from_texts(TEXTS, tokenizer=Tokenizer(None)).vocabulary


@pytest.mark.parametrize(
    "data",
    [
        TEXTS,
        pd.Series([TEXTS[0], None, TEXTS[2]]),
        [["taxes", "café", "taxes"], [], ["trade", "café"]],
        dict(zip("abc", TEXTS, strict=True)),
        COUNTS.tolist(),
        sparse.coo_matrix(COUNTS),
        pd.DataFrame(COUNTS, columns=WORDS).iloc[:, ::-1],
    ],
)
def test_new_documents_take_the_known_vocabulary(data):
    assert_is_the_corpus(as_corpus(data, like=Corpus.from_texts(TEXTS)))


def test_ids_keep_their_meaning_after_pruning_and_without_a_stated_width(tmp_path):
    (tmp_path / "old.ldac").write_text("2 1:5 2:5\n2 3:5 4:5\n" * 2 + "1 0:1\n")
    (tmp_path / "new.ldac").write_text("2 1:5 2:6\n1 3:9\n")
    new = read_corpus(tmp_path / "new.ldac")
    whole, pruned = (read_corpus(tmp_path / "old.ldac", min_df=least) for least in (1, 2))
    assert as_corpus(new, whole).counts.toarray().tolist() == [[0, 5, 6, 0, 0], [0, 0, 0, 9, 0]]
    assert as_corpus(new, pruned).counts.toarray().tolist() == [[5, 6, 0, 0], [0, 0, 9, 0]]


def test_raw_text_keeps_the_words_of_a_fit_to_tokens():
    assert as_corpus(["US, not I"], as_corpus([["US", "not", "I"]])).lengths == 3


def test_text_without_spaces_is_not_taken_for_the_names_of_counts(tmp_path):
    (tmp_path / "a.csv").write_text("answer,rating,age\n苹果很好吃,5,30\n狗和猫,3,40\n", "utf-8")
    assert read_corpus(tmp_path / "a.csv").attrs == {"format": "csv", "column": "answer"}


def test_unseen_words_are_skipped_and_counted():
    with pytest.warns(TextWarning, match="Skipped 3 of 4 tokens: 2 word.*'okapi'"):
        corpus = as_corpus(["zebra zebra trade okapi"], like=Corpus.from_texts(TEXTS))
    assert corpus.counts.toarray().tolist() == [[0, 0, 1]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[1, 0.5, 0]], "Document 0, word '1': 0.5 is not a count"),
        ([[1, 0, 0], [0, -1, 0]], "Document 1"),
        ([[1, 2], [3]], "differ in length"),
        (np.ones((1, 4)), "ids from 0 to 2"),
        (sparse.csr_array(([1], [3], [0, 1]), (1, 3)), "word id 3"),
        (["a", 3], "Document 1 is 3"),
        ([], "no documents"),
    ],
)
def test_bad_documents_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        as_corpus(data, like=Corpus.from_texts(TEXTS))


def test_a_split_shares_out_every_token():
    corpus = load("sotu")
    kept, held = corpus.split(0.1)
    assert (kept.counts + held.counts != corpus.counts).nnz == 0
    total = corpus.lengths.sum()
    assert abs(held.lengths.sum() - 0.1 * total) < 4.5 * (0.09 * total) ** 0.5
    assert "public domain" in corpus.attrs["credit"]


def test_a_matrix_market_file_from_scipy_is_read(tmp_path):
    io.mmwrite(tmp_path / "b.mtx", sparse.coo_array(COUNTS * 1.0))
    assert_is_the_corpus(read_corpus(tmp_path / "b.mtx", vocabulary=WORDS))
