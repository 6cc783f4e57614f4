"""scikit-learn estimators, thin over `fit`, for pipelines and grid searches."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    DensityMixin,
    TransformerMixin,
)
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from ..data.containers import holds_numbers, in_order_of_rows, unwrapped
from ..data.table import default_names
from ..models import LDA, DirichletWeights, DPMixture, Gaussian, Mixture
from ..models.families.family import Declaration
from ..models.model import Model
from .auto import with_fewer_parameters
from .fitted import Fit, predictor_of
from .fitting import fit
from .runtime.interruption import uninterrupted


class _Estimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    method: str
    settings: dict[str, Any] | None
    random_state: Any

    def _fit(self, model: Model, rows: Any, **keywords: Any) -> Fit:
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        keywords |= {"seed": int(seed), "progress": False} | (self.settings or {})
        with uninterrupted():
            self.result_ = fit(model, rows, self.method, **keywords)
        self.weights_ = self.result_.params["weights"]
        self.converged_ = self.result_.converged
        self._n_features_out = len(self.weights_)
        return self.result_

    def _rows(self, x: Any, reset: bool) -> Any:
        raise NotImplementedError

    def _new_rows(self, x: Any) -> Any:
        check_is_fitted(self)
        return self._rows(x, reset=False)

    def transform(self, X: Any) -> np.ndarray:
        """Return each row's probability of each component, or each document's topic proportions."""
        rows = self._new_rows(X)
        return self.result_.predict_proba(rows)

    def score_samples(self, X: Any) -> np.ndarray:
        """Return the log predictive density of each row."""
        rows = self._new_rows(X)
        return self.result_.log_prob(rows)

    def score(self, X: Any, y: object = None) -> float:
        """Return the mean of `score_samples`, which a grid search maximises."""
        return float(self.score_samples(X).mean())


def _default_family(num_columns: int) -> Gaussian:
    """`auto` may simplify it for its columns, but not for its rows, which differ between folds."""
    family = Gaussian()
    is_narrow = with_fewer_parameters(family, default_names(num_columns), np.inf) is family
    return Gaussian(learn=True) if is_narrow else family


class MixtureEstimator(DensityMixin, _Estimator):
    """A mixture as a scikit-learn estimator.

    Parameters
    ----------
    n_components
        A number, or None to learn it with a Dirichlet process.
    family
        By default ``Gaussian()``, whose covariance stays full up to 100 columns.
    concentration
        Of the prior on the weights. By default 1, or learnt.
    method, settings, random_state
        The method of `fit`, a dict of its other keywords, and its seed.

    Attributes
    ----------
    result_ : Fit
    weights_, labels_, converged_
        As in `result_`.

    Notes
    -----
    In new rows, a level that the fitted ones did not have counts as a missing cell, with a
    `TableWarning`.

    Examples
    --------
    >>> GridSearchCV(MixtureEstimator(method="vb"), {"n_components": [1, 2, 3]})  # doctest: +SKIP
    """

    def __init__(
        self,
        n_components: int | None = 1,
        family: Declaration | None = None,
        *,
        concentration: Any = None,
        method: str = "auto",
        settings: dict[str, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.family = family
        self.concentration = concentration
        self.method = method
        self.settings = settings
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.family is None or self.family.inputs.allows_missing
        return tags

    def _rows(self, x: Any, reset: bool) -> Any:
        """A frame goes on as it is, since a family may name its columns or take its text."""
        x = unwrapped(x)
        if isinstance(x, pd.DataFrame) or (self.family is not None and self.family.inputs.textual):
            return validate_data(self, x, reset=reset, skip_check_array=True)
        if self.family is not None and not sparse.issparse(x) and not holds_numbers(np.ravel(x)):
            levels = np.array(x, dtype=object)  # which may be words
            return validate_data(self, levels, reset=reset, dtype=None, ensure_all_finite=False)
        return validate_data(self, x, reset=reset, ensure_all_finite="allow-nan")

    def _new_rows(self, x: Any) -> Any:
        """A test fold may have a level that the training rows lack, and must still be scored."""
        rows = super()._new_rows(x)
        if self.result_.model.textual:
            return rows
        return predictor_of(self.result_).table(rows, blank_unknown=True)

    def fit(self, X: Any, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to the rows of `X`. `y` is ignored."""
        weight = in_order_of_rows("sample_weight", sample_weight, X)
        rows = self._rows(X, reset=True)
        family = _default_family(self.n_features_in_) if self.family is None else self.family
        if self.n_components is None:
            model = DPMixture(family, self.concentration)
        else:
            concentration = 1.0 if self.concentration is None else self.concentration
            model = Mixture(family, DirichletWeights(self.n_components, concentration))
        self.labels_ = self._fit(model, rows, sample_weight=weight).labels
        return self

    def fit_predict(
        self, X: Any, y: object = None, sample_weight: ArrayLike | None = None
    ) -> np.ndarray:
        """Fit, and return the most probable component of each row."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable component of each row."""
        return self.predict_proba(X).argmax(axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each row's probability of each component."""
        return np.asarray(self.transform(X))

    score = _Estimator.score  # in place of the mixin's, which does nothing


class LDAEstimator(_Estimator):
    """LDA as a scikit-learn transformer of word counts, such as ``CountVectorizer``'s.

    Parameters
    ----------
    n_components, alpha, eta
        As for `LDA`.
    method, settings, random_state
        The method of `fit`, a dict of its other keywords, and its seed.

    Attributes
    ----------
    result_ : Fit
    components_ : numpy.ndarray
        Each topic's word probabilities.
    """

    def __init__(
        self,
        n_components: int = 10,
        *,
        alpha: Any = 0.1,
        eta: Any = 0.1,
        method: str = "auto",
        settings: dict[str, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.eta = eta
        self.method = method
        self.settings = settings
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        tags.input_tags.categorical = True  # the only tag that asks for whole numbers
        return tags

    def _rows(self, x: Any, reset: bool) -> Any:
        counts = validate_data(self, unwrapped(x), reset=reset, accept_sparse="csr")
        check_non_negative(counts, type(self).__name__)
        return counts

    def fit(self, X: Any, y: object = None) -> Self:
        """Fit to the counts in `X`, documents by words. `y` is ignored."""
        model = LDA(self.n_components, self.alpha, self.eta)
        self.components_ = self._fit(model, self._rows(X, reset=True)).params["topics"]
        return self
