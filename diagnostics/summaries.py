"""The summary table of a fit."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..inference import Fit
from ..inference.inspection import CONTRASTS, about, chain_statistic, require_fit
from ..models import Mixture
from ..models.core.arguments import between_0_and_1


def summary(result: Fit, prob: float = 0.95) -> pd.DataFrame:
    """One row for each parameter, with components aligned and in the order of ``result.params``.

    A covariance matrix is listed by its upper triangle, without the entries fixed at zero.
    The weights' coefficients are those against component 0, whose own are left out.
    An infinite mixture's table starts with ``num_clusters`` and ``concentration``, and a sampled
    HDP's with ``num_topics``.
    Topics and proportions are left to ``top_words`` and ``params``.

    Parameters
    ----------
    prob
        The probability of the equal-tailed interval from ``lower`` to ``upper``.

    Returns
    -------
    pandas.DataFrame
        ``mean`` is the value in ``result.params``, and ``sd`` its uncertainty. After ``em``
        and ``map`` that is a standard error, with Wald's interval on a scale that has no bounds.
        Those are left out if the fit has no rows, an empty component, or more parameters than a
        thousand or than it has rows. Samplers add ``mcse_mean``,
        ``ess_bulk``, ``ess_tail`` and ``r_hat``, which always judge all chains.

    Examples
    --------
    >>> summary(fit(GaussianMixture(2), load("faithful"))).loc["weights[0]"]  # doctest: +SKIP
    """
    require_fit(result, "summary")
    between_0_and_1("prob", prob)
    return tabulated(result, scalars(result), prob)


def tabulated(result: Fit, chosen: Iterable["Scalar"], prob: float = 0.95) -> pd.DataFrame:
    names, means, columns, relevance, places = zip(*chosen, strict=True)
    table = pd.DataFrame({"mean": means}, index=pd.Index(names, name="parameter"))
    if about(result).is_point:
        return _with_standard_errors(result, table, places, prob)
    draws = np.stack(columns, axis=2)
    kept, weights = (
        array[about(result).chains].reshape(-1, len(names))
        for array in (draws, np.stack(relevance, axis=2))
    )
    offsets = kept - kept[0]  # so that a constant has no spread at all
    table["sd"] = np.average((offsets - np.average(offsets, 0, weights)) ** 2, 0, weights) ** 0.5
    levels = [(1 - prob) / 2, (1 + prob) / 2]
    table["lower"], table["upper"] = np.quantile(
        kept, levels, 0, method="inverted_cdf", weights=weights
    )
    if about(result).is_sampler:
        table["mcse_mean"] = chain_statistic("mcse", draws)
        table["ess_bulk"] = chain_statistic("ess", draws)
        table["ess_tail"] = chain_statistic("ess", draws, method="tail", prob=(0.05, 0.95))
        table["r_hat"] = chain_statistic("rhat", draws)
    return table


def _with_standard_errors(
    result: Fit, table: pd.DataFrame, places: tuple[tuple, ...], prob: float
) -> pd.DataFrame:
    """Hard labels bias an estimate by more than its standard error would say."""
    if result.method == "hard-em" or not (uncertainty := about(result).predictor.uncertainty):
        return table
    variables = uncertainty.variables
    near = np.stack([variables[name][(..., *index)] for name, *index in places], axis=1)
    table["sd"] = uncertainty.sd(near)
    mean = table["mean"].to_numpy()
    reach = special.ndtri((1 + prob) / 2) * np.outer([-1, 1], table["sd"])
    is_share = np.array(
        [name.startswith(("weights", "probs", "level_probs")) for name, *_ in places]
    )
    is_positive = np.array([_is_positive(result, *place) for place in places])
    with np.errstate(all="ignore"):
        as_share = special.expit(special.logit(mean) + reach / (mean * (1 - mean)))
        ends = np.select(
            [is_share, is_positive], [as_share, mean * np.exp(reach / mean)], mean + reach
        )
    table["lower"], table["upper"] = np.where(np.isnan(ends), mean, ends)
    return table


def _is_positive(result: Fit, name: str, *index: int) -> bool:
    is_matrix = name.startswith(("covariances", "scales"))
    if is_matrix:
        return name in result.model.diagonal_variables or index[-1] == index[-2]
    return name.startswith(("variances", "rates", "dispersions", "dof"))


class Scalar(NamedTuple):
    name: str
    estimate: float | np.ndarray
    draws: np.ndarray  # chain, draw
    relevance: np.ndarray  # how much each draw counts
    place: tuple  # the variable's name, and then the index


def scalars(result: Fit) -> Iterator[Scalar]:
    """Yield each distinct parameter of a fit, with its estimate and its draws."""
    posterior = result.idata["posterior"]
    arrays = about(result).small_variables
    for name in ("num_clusters", "num_topics", "concentration"):
        if name in arrays and name not in result.params:
            draws = arrays[name].astype(float)
            mean = draws[about(result).chains].mean()
            yield Scalar(name, mean, draws, np.ones(draws.shape), (name,))
    params = {n: v for n, v in result.params.items() if n not in ("topics", "proportions")}
    if isinstance(result.model, Mixture):
        weighted_draws = about(result).cluster_draws()
    else:
        weighted_draws = {n: (arrays[n], np.broadcast_to(1.0, arrays[n].shape)) for n in params}
    for name, estimate in params.items():
        dims = posterior[name].dims[2:]
        draws, relevance = weighted_draws[name]
        labels = [posterior[dim].values for dim in dims]
        is_diagonal = name in result.model.diagonal_variables
        is_matrix = any(dim.startswith("other_feature") for dim in dims)
        for stored in np.ndindex(*estimate.shape[:1], *draws.shape[3:]):
            index = (*stored[:-1], stored[-2]) if is_diagonal else stored
            if (is_matrix and index[-2] > index[-1]) or (name == CONTRASTS and not index[0]):
                continue
            place = ", ".join(str(axis[i]) for axis, i in zip(labels, index, strict=True))
            title = f"{name}[{place}]" if dims else name
            key = (..., *stored)
            yield Scalar(title, estimate[index], draws[key], relevance[key], (name, *stored))


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a summary into text, each row with the decimals that its uncertainty calls for."""

    def cell(row: pd.Series, column: str) -> str:
        value = row[column]
        spread = row.get("sd", 0)
        if np.isnan(value):
            return ""
        if column.startswith("ess") or column == "r_hat":
            return f"{value:.{3 if column == 'r_hat' else 0}f}"
        if 1e-6 < spread < 1e9:
            return f"{value:.{max(0, 1 - int(np.floor(np.log10(spread))))}f}"
        return f"{value:.6g}"

    shown = [column for column in table if column != "mcse_mean"]
    cells = [[cell(row, column) for column in shown] for _, row in table.iterrows()]
    return pd.DataFrame(cells, index=table.index, columns=shown)
