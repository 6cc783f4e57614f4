"""The look that all plots share."""

from typing import Any

from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

# Okabe and Ito's palette and then Tol's muted one, both safe for colour-blind readers.
_PALETTE = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"),
    *("#332288", "#999933", "#882255", "#44AA99", "#AA4499", "#117733"),
)
INK, MUTED = "#222222", "#c8c8c8"


def colour(component: int) -> tuple[float, float, float]:
    """A component's colour, the same in every plot."""
    return to_rgb(_PALETTE[component % len(_PALETTE)])


def literal(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def new_axes(height: float = 4.2) -> tuple[Figure, Any]:
    """A figure that pyplot does not know of, so that making it changes no global state."""
    figure = Figure(figsize=(7.5, height), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes
