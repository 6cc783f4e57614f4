"""Whether labels switched, and whether that is all that is wrong with the chains."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...inference import Fit
from ...inference.inspection import about, align, evenly, permute, worst
from ...models import Mixture
from .relabelling import relabel
from .trees import MixtureTree, profiles_from

NONE = "none"
PERMUTED = "permuted only"
MODES = "different modes"
OVERLAP = "components overlap too much to label"

_LEAST_MARGIN = 0.25
"""The least ratio of the 5% quantile of a pair's separation to its median. A normal separation has
it when one draw in a hundred is mislabelled, and a pair that cannot be told apart has about 0.1."""

_MEANINGS = {
    NONE: "Every draw of every chain names the components in the same way.",
    PERMUTED: "The chains agree on the components and only name them differently. That is "
    "harmless: use the aligned draws, and ignore the raw R-hat.",
    MODES: "The chains disagree on the components themselves, and no relabelling mends that. "
    "Run a longer warm-up, start from an optimiser's fit, or try another number of components.",
    OVERLAP: "Some components ({pairs}) trade places so freely that their numbers mean little. "
    "Rely on the density and on co-clustering, not on their parameters, or use fewer components.",
}


@dataclass(frozen=True, repr=False)
class LabelSwitching:
    """The outcome of `label_switching`. Print it for an account in words.

    Attributes
    ----------
    verdict : {"none", "permuted only", "different modes", "components overlap too much to label"}
    switches : numpy.ndarray
        For each chain, how many draws name the components otherwise than the draw before.
    permutations : numpy.ndarray
        For each chain, its commonest raw numbers for the aligned components.
    r_hat : pandas.DataFrame
        The highest of each variable, ``before`` and ``after`` alignment.
    overlapping : tuple
        The pairs of components that cannot be told apart.
    """

    verdict: str
    switches: np.ndarray
    permutations: np.ndarray
    r_hat: pd.DataFrame
    overlapping: tuple[tuple[int, int], ...]

    @property
    def explanation(self) -> str:
        """What the verdict means, and what to do."""
        pairs = "; ".join(f"{first} and {second}" for first, second in self.overlapping[:5])
        return _MEANINGS[self.verdict].format(
            pairs=pairs + "; and more" * (len(self.overlapping) > 5)
        )

    def __repr__(self) -> str:
        return (
            f"Label switching: {self.verdict}. {self.explanation}\n"
            f"Switches within each chain: {self.switches.tolist()}\n"
            f"Each chain's usual order: {self.permutations.tolist()}\n"
            f"R-hat:\n{self.r_hat.round(3)}"
        )


def label_switching(
    draws: Fit | xr.DataTree,
    *,
    dim: str | Sequence[str] | None = None,
    labels: str | None = None,
    memberships: str | None = None,
) -> LabelSwitching:
    """Tell chains that only name their components differently from chains that disagree.

    The arguments are those of `relabel`. Draws that are aligned already are judged as they are.

    Examples
    --------
    >>> label_switching(fit(GaussianMixture(2), load("faithful"))).verdict  # doctest: +SKIP
    'permuted only'
    """
    if isinstance(draws, Fit) and not about(draws).is_sampler:
        if about(draws).is_default:  # its draws are of one optimum
            as_they_are = np.arange(len(draws.params["weights"]))[None]
            r_hat = pd.DataFrame(columns=["before", "after"], dtype=float).rename_axis("variable")
            return LabelSwitching(NONE, np.zeros(1, int), as_they_are, r_hat, ())
        raise ValueError(
            f"{draws.method} has no chains in which labels could switch. Use a sampler."
        )
    source = MixtureTree.of(draws, dim, labels, memberships)
    if source.raw_order is None:
        source = MixtureTree.of(relabel(draws, dim=dim, labels=labels, memberships=memberships))
    order: Any = source.raw_order
    features = source.features()
    judged = np.arange(source.size)
    if isinstance(draws, Fit) and isinstance(draws.model, Mixture):
        chains = about(draws).chains
        # Empty components are all alike, and trade places at no cost.
        weights = draws.params["weights"]
        judged = np.flatnonzero(
            (weights >= 1.5 / about(draws).num_counted) | (weights == weights.max())
        )
    else:
        chains = align(profiles_from(features), source.levels(), judged).chains

    raw_numbers = order[..., judged]
    switches = (raw_numbers[:, 1:] != raw_numbers[:, :-1]).any(axis=2).sum(axis=1)
    usual = [np.unique(chain, axis=0, return_counts=True) for chain in raw_numbers]
    permutations = np.array([orders[counts.argmax()] for orders, counts in usual])
    present = np.ones(order.shape, dtype=bool)
    if isinstance(draws, Fit) and "sizes" in source.tree["posterior"]:
        present = source.values("sizes")[..., 0] > 0  # an empty one holds a draw from the prior
    sample = np.ix_(chains, evenly(order.shape[1], 250), judged)
    overlapping = _overlapping(
        np.concatenate(features[sample]), np.concatenate(present[sample]), judged
    )
    # The raw places that the judged components of the first chain mostly have.
    before = order.argsort()[..., permutations[0]]
    r_hat = {
        name: [
            worst("rhat", permute(source.values(name), before)),
            worst("rhat", source.values(name)[:, :, judged]),
        ]
        for name in source.parameters()
    }
    if len(chains) < len(order):
        verdict = MODES
    elif overlapping:
        verdict = OVERLAP
    else:
        verdict = PERMUTED if (raw_numbers != raw_numbers[0, 0]).any() else NONE
    table = pd.DataFrame.from_dict(r_hat, "index", columns=["before", "after"])
    return LabelSwitching(
        verdict, switches, permutations, table.rename_axis("variable"), overlapping
    )


def _overlapping(
    features: np.ndarray, present: np.ndarray, numbers: np.ndarray
) -> tuple[tuple[int, int], ...]:
    """Find the pairs whose difference, along Fisher's direction, often comes close to zero.

    `features` are draws by components by entries. A draw counts where both are `present`.
    """
    quartiles = [
        np.quantile(draws[is_present] if is_present.any() else draws, [0.25, 0.5, 0.75], axis=0)
        for draws, is_present in zip(features.swapaxes(0, 1), present.T, strict=True)
    ]
    lower, centres, upper = np.stack(quartiles, axis=1)
    noise = (upper - lower) ** 2 + 1e-12
    pairs = []
    for first, second in combinations(range(len(numbers)), 2):
        direction = (centres[first] - centres[second]) / (noise[first] + noise[second])
        gaps = features[:, first] @ direction - features[:, second] @ direction
        if (both := present[:, first] & present[:, second]).any():
            low, usual = np.quantile(gaps[both], [0.05, 0.5])
            if low <= _LEAST_MARGIN * usual:
                pairs.append((int(numbers[first]), int(numbers[second])))
    return tuple(pairs)
