"""A model of each family and each kind, with data whose best optimum is plain."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from mixzoo import models
from mixzoo.data import Corpus
from mixzoo.models import DirichletWeights, Mixture


class Case(NamedTuple):
    model: Any
    data: Any
    method: str  # its optimiser


def corpus(num_documents: int, length: int, num_words: int, size: int, alpha: float) -> Corpus:
    """Documents from topics that each rank the words in their own order, under Zipf's law."""
    rng = np.random.default_rng(0)
    chances = 1 / np.arange(1, num_words + 1)
    orders = np.array([rng.permutation(num_words) for _ in range(size)], np.int32)
    counts = rng.multinomial(length, rng.dirichlet(np.full(size, alpha), num_documents))
    labels = np.repeat(np.tile(np.arange(size), num_documents), counts.ravel())
    words = orders[labels, rng.choice(num_words, len(labels), p=chances / chances.sum())]
    cells = (np.ones(len(words), np.int32), (np.arange(len(words)) // length, words))
    return Corpus(sparse.csr_array(cells, (num_documents, num_words)))


def cases(num_rows: int = 3000) -> dict[str, Case]:
    rng = np.random.default_rng(0)
    groups = np.arange(num_rows) // 5
    labels = rng.choice(2, groups[-1] + 1, p=[0.65, 0.35])[groups]
    signs = 2.0 * labels[:, None] - 1

    def named(cells: np.ndarray, prefix: str) -> pd.DataFrame:
        return pd.DataFrame(cells).add_prefix(prefix)

    noise = rng.normal(size=(num_rows, 3)) @ [[1, 0.5, 0], [0, 1, 0.3], [0, 0, 1.5]]
    real = named(3 * signs + noise * (1 + labels[:, None] / 2), "x")
    heavy = named(4 * signs + noise / np.sqrt(rng.gamma(2.5, 0.4, (num_rows, 1))), "x")
    gaps = real.mask(rng.random(real.shape) < 0.1)
    rates = np.exp(2 + signs * [1, -0.7, 0.5])
    counts = named(rng.poisson(rates), "count")
    dispersed = named(rng.poisson(rates * rng.gamma(4, 0.25, rates.shape)), "count")
    successes = named(rng.binomial(3, special.expit(signs * [1, -1, 2, 1]), (num_rows, 4)), "item")
    covariates = named(rng.normal(size=(num_rows, 2)), "z")
    line = 1.5 * signs[:, 0] + (0.5 * signs[:, 0] + 0.2) * covariates["z0"] + 0.3 * covariates["z1"]
    linear = covariates.assign(y=line + 0.4 * noise[:, 0])
    logistic = covariates.assign(y=rng.binomial(12, special.expit(line)))
    poisson = covariates.assign(y=rng.poisson(np.exp(2 + line)))
    nested = real.assign(person=groups, age=labels + rng.normal(size=groups[-1] + 1)[groups])
    mixed = models.Product((models.Gaussian(), list(real)), (models.Categorical(), list(successes)))
    by_age = Mixture(models.Gaussian(), models.CovariateWeights(2, ["age"]), groups="person")
    documents = corpus(400, 60, 100, 3, 0.1)

    def two(family: Any, data: Any, method: str = "vb") -> Case:
        return Case(Mixture(family, DirichletWeights(2)), data, method)

    return {
        "Gaussian": two(models.Gaussian(), real, "em"),
        "LinearRegression": two(models.LinearRegression("y", shared=["z1"]), linear),
        "Gaussian with a prior": two(models.Gaussian(), real),
        "Gaussian, tied": two(models.Gaussian("tied", learn=False), real, "map"),
        "Gaussian, diagonal": two(models.Gaussian("diagonal"), real),
        "Gaussian, VEV": two(models.Gaussian("VEV"), real, "em"),
        "Gaussian, missing cells": two(models.Gaussian(), gaps, "em"),
        "Gaussian, groups and covariates": Case(by_age, nested, "em"),
        "Gaussian, Dirichlet process": Case(models.DPMixture(models.Gaussian()), real, "vb"),
        "KnownVarianceGaussian": two(models.KnownVarianceGaussian(2.0), real),
        "SemiConjugateGaussian": two(models.SemiConjugateGaussian(), real),
        "StudentT": two(models.StudentT(), heavy, "em"),
        "Poisson": two(models.Poisson(), counts),
        "NegativeBinomial": two(models.NegativeBinomial(), dispersed, "em"),
        "Binomial": two(models.Binomial(3), successes),
        "Categorical": two(models.Categorical(), successes),
        "Product": two(mixed, real.join(successes), "em"),
        "LogisticRegression": two(models.LogisticRegression("y", 12), logistic, "em"),
        "PoissonRegression": two(models.PoissonRegression("y"), poisson, "em"),
        "Multinomial": Case(models.MultinomialMixture(3), corpus(400, 60, 100, 3, 0.01), "vb"),
        "LDA": Case(models.LDA(3), documents, "vb"),
        "HDP": Case(models.HDP(), documents, "vb"),
    }
