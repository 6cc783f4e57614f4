"""Simulated answers from latent classes."""

import numpy as np
import pandas as pd

from mixzoo.models import Categorical, DirichletWeights, Mixture

SHARES = np.array([0.5, 0.3, 0.2])
PATTERNS = np.array([[1, 1, 1, 1, 1, 1], [1, 1, 1, 0, 0, 0], [0, 0, 0, 0, 0, 0]])


def classes(size):
    return Mixture(Categorical(), DirichletWeights(size))


def answers(rng, labels, fidelity=0.83):
    """Six items, each of which follows its class's pattern with this probability."""
    probs = np.where(PATTERNS[labels], fidelity, 1 - fidelity)
    said = np.where(rng.random(probs.shape) < probs, "yes", "no")
    return pd.DataFrame(said, columns=[f"q{number}" for number in range(1, 7)])


def survey(num_rows=600, seed=0):
    """With gaps, two covariates of the weights and two outcomes."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(20, 80, num_rows).round()
    sex = rng.choice(["female", "male"], num_rows)
    logits = np.log(SHARES) + np.outer(age - 50, [0, 0.03, -0.04])
    logits += np.outer(sex == "male", [0, -0.5, 0.5])
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    frame = answers(rng, labels).mask(rng.random((num_rows, 6)) < 0.04)
    voted = np.where(rng.random(num_rows) < np.array([0.8, 0.5, 0.3])[labels], "yes", "no")
    return frame.assign(age=age, sex=sex, income=rng.normal(30 + 5 * labels, 5), voted=voted)
