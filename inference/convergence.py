"""The checks behind `Fit.converged`, and the warnings that `fit` gives."""

from collections.abc import Iterable

import numpy as np

from .prediction import evenly

MAX_RHAT = 1.05
MIN_ESS = 100
_NUM_CHECKED = 64  # entries of each variable; rank statistics on thousands would outlast the fit


class FitWarning(UserWarning):
    """The data or the run gives cause to doubt a fit. The message names a remedy."""


def chain_statistic(name: str, draws: np.ndarray, **options: object) -> np.ndarray:
    """ArviZ's ``rhat``, ``ess`` or ``mcse`` for each column of chains by draws by columns.

    NaN marks a column that is constant, and chains too short to judge. One chain is compared
    with itself, half against half.
    """
    from arviz_stats.base import array_stats

    if name == "rhat" and len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    result = np.full(draws.shape[2], np.nan)
    if draws.shape[1] >= 4 and (varies := np.ptp(draws, axis=(0, 1)) > 0).any():
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = getattr(array_stats, name)
            result[varies] = statistic(draws[..., varies], chain_axis=0, draw_axis=1, **options)
    return result


def chain_troubles(
    quantities: Iterable[np.ndarray], different_modes: bool, diverging: np.ndarray | None
) -> list[str]:
    """Reasons to distrust aligned chains. Each quantity has chains and draws on its first axes."""
    if different_modes:
        return [
            "The chains sit in different modes, not just under different labels, so the "
            "estimates come from the best chain alone. Run a longer warm-up, start from an "
            "optimiser's fit with init=, or try another number of components."
        ]
    flat = [value.reshape(*value.shape[:2], -1) for value in quantities]
    draws = np.concatenate([value[..., evenly(value.shape[2], _NUM_CHECKED)] for value in flat], 2)
    rhat, ess = chain_statistic("rhat", draws), chain_statistic("ess", draws)
    troubles = []
    if np.isnan(rhat).all():
        troubles.append("The chains are too short to check, or never moved. Raise num_samples.")
    elif np.nanmax(rhat) > MAX_RHAT or np.nanmin(ess) < MIN_ESS:
        troubles.append(
            f"The chains have not mixed: after aligning labels, R-hat reaches "
            f"{np.nanmax(rhat):.2f} and the effective sample size falls to {np.nanmin(ess):.0f}. "
            "Raise num_warmup and num_samples."
        )
    return troubles + divergence_troubles(diverging)


def divergence_troubles(diverging: np.ndarray | None) -> list[str]:
    if diverging is None or not diverging.any():
        return []
    return [
        f"{diverging.sum()} draws diverged, so the posterior may be biased. "
        "Raise target_accept_prob, or use method='gibbs'."
    ]


def component_troubles(collapsed: np.ndarray, sizes: np.ndarray) -> list[str]:
    """Reasons to distrust single components of a point estimate. `sizes` are expected rows."""
    troubles = []
    if collapsed.any():
        troubles.append(
            f"Component(s) {_listed(collapsed)} collapsed onto repeated or too few rows, and "
            "only a floor on the variance keeps the likelihood finite. Use fewer components, or "
            "a method with a prior, such as map, vb or gibbs."
        )
    if (sizes < 0.5).any():
        troubles.append(f"Component(s) {_listed(sizes < 0.5)} hold no rows. Use fewer components.")
    return troubles


def truncation_troubles(sizes: np.ndarray, sampled: bool) -> list[str]:
    """A warning if the last stick, which stands for all beyond it, is in use too often.

    An optimiser only loses components as it goes, so it is held back well before the last.
    """
    occupied, size = sizes > 0.5, sizes.shape[-1]
    if (share := occupied[..., -1].mean()) > 0.05:
        evidence = f"the last one holds rows with probability {share:.2f}"
    elif not sampled and (used := occupied.sum(axis=-1).mean()) > 0.75 * size:
        evidence = f"{used:.0f} of them hold rows"
    else:
        return []
    return [
        f"The truncation at {size} components binds: {evidence}, so clusters may be missing. "
        "Raise truncation."
    ]


def _listed(chosen: np.ndarray) -> str:
    return ", ".join(map(str, np.flatnonzero(chosen)))
