"""The limits on memory that every kind of model keeps to in the same way."""

import numpy as np

from ...data.advice import argument
from ..engine.pytrees import label_dtype
from ..engine.run import Settings
from ..runtime import memory

_BYTES_A_NUMBER = 48.0  # six copies in float64


def require_room_for(num_numbers: float, remedy: str) -> None:
    """Refuse a model whose runs hold this many numbers between them, if memory could not."""
    memory.require(_BYTES_A_NUMBER * num_numbers, memory.total(), "The model", remedy)


def can_keep_labels(num_labels: float, num_components: int) -> bool:
    """Whether the labels of all draws together are within their budget."""
    return bool(num_labels * np.dtype(label_dtype(num_components)).itemsize <= memory.LABELS_BUDGET)


def require_room_for_responsibilities(num_bytes: float, settings: Settings, instead: str) -> None:
    """Refuse restarts that each hold too many bytes. `instead` names methods that hold none."""
    needed = num_bytes * settings["num_restarts"]
    remedy = argument(
        f"Lower num_restarts, or use method={instead}.",
        f"Lower --num-restarts, or use --method {instead}.",
    )
    memory.require(needed, memory.draws_budget(), "The responsibilities", remedy)
