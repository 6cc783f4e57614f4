"""The summary table of a fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..inference import Fit
from ..inference.convergence import chain_statistic


def summary(result: Fit, prob: float = 0.95) -> pd.DataFrame:
    """One row for each parameter, with components aligned and in the order of ``result.params``.

    A covariance matrix is listed by its upper triangle, without the entries fixed at zero.

    Parameters
    ----------
    prob
        The probability of the equal-tailed interval from ``lower`` to ``upper``.

    Returns
    -------
    pandas.DataFrame
        ``mean`` is the value in ``result.params``, and all that a point estimate has.
        Variational fits add ``sd``, ``lower`` and ``upper``. Samplers also add ``mcse_mean``,
        ``ess_bulk``, ``ess_tail`` and ``r_hat``, which always judge all chains.

    Examples
    --------
    >>> summary(fit(GaussianMixture(2), load("faithful"))).loc["weights[0]"]  # doctest: +SKIP
    """
    if not isinstance(result, Fit):
        raise TypeError(f"summary takes the result of fit, not a {type(result).__name__}.")
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}.")
    names, means, columns = zip(*scalars(result), strict=True)
    table = pd.DataFrame({"mean": means}, index=pd.Index(names, name="parameter"))
    if result.details.kind == "point":
        return table
    draws = np.stack(columns, axis=2)
    kept = draws[result.details.chains].reshape(-1, len(names))
    table["sd"] = (kept - kept[0]).std(axis=0, ddof=int(len(kept) > 1))
    table["lower"], table["upper"] = np.quantile(kept, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    if result.details.kind == "sampler":
        table["mcse_mean"] = chain_statistic("mcse", draws)
        table["ess_bulk"] = chain_statistic("ess", draws)
        table["ess_tail"] = chain_statistic("ess", draws, method="tail", prob=(0.05, 0.95))
        table["r_hat"] = chain_statistic("rhat", draws)
    return table


def scalars(result: Fit) -> Iterator[tuple[str, float, np.ndarray]]:
    """Each distinct parameter's name, its estimate, and its draws by chain."""
    for name, estimate in result.params.items():
        variable = result.idata["posterior"][name]
        draws, labels = variable.values, [variable[dim].values for dim in variable.dims[2:]]
        is_matrix = variable.dims[-1] == "other_feature"
        for index in np.ndindex(estimate.shape):
            own = draws[(..., *index)]
            if is_matrix and (index[-2] > index[-1] or not own.any()):
                continue
            place = ", ".join(str(axis[i]) for axis, i in zip(labels, index, strict=True))
            yield f"{name}[{place}]" if place else name, float(estimate[index]), own


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """A summary as text, each row with the decimals that its uncertainty calls for."""

    def cell(row: pd.Series, column: str) -> str:
        value, spread = row[column], row.get("sd", 0)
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
