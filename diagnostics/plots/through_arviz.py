"""Drawing named panels with one of ArviZ's plots."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from .style import WIDTH, literal


def arviz_figure(plot: str, titles: list[str], groups: dict[str, tuple], **options: Any) -> Any:
    """`groups` holds, for each group of the tree, its dimensions and an array for each panel."""
    import arviz_plots
    import matplotlib.pyplot as plt

    # A column's name may hold a slash, which a DataTree forbids, so the titles are set afterwards.
    names = [f"panel{number}" for number in range(len(titles))]
    tree = {
        group: xr.Dataset(
            {name: (dims, array) for name, array in zip(names, arrays, strict=True)},
            coords={dim: np.arange(size) for dim, size in zip(dims, arrays[0].shape, strict=True)},
        )
        for group, (dims, arrays) in groups.items()
    }
    height = max(1.9 * -(-len(titles) // 2), 3)
    with warnings.catch_warnings():
        # About ArviZ's own calls to xarray, which neither we nor the user can change.
        warnings.filterwarnings("ignore", "Deleting a single level", FutureWarning)
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz_")
        collection = getattr(arviz_plots, plot)(
            xr.DataTree.from_dict(tree),
            backend="matplotlib",
            col_wrap=2,
            figure_kwargs={"figsize": (WIDTH, height), "layout": "constrained"},
            **options,
        )
    figure = collection.viz["figure"].item()
    plt.close(figure)  # ArviZ goes through pyplot, which would keep the figure alive
    for axes, title in zip(figure.axes, titles, strict=False):
        axes.set_title(literal(title, 48), fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
