"""A fit's data, and what needs nothing else: alignment, convergence, the DataTree and storage."""

from ...models.core.lazy_imports import import_quickly

import_quickly("xarray", "scipy.optimize")
