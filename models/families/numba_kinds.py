"""The families whose formulas `numba_posteriors` holds too. Asking this does not load Numba."""

from .categorical import Categorical, DirichletLevels
from .family import Declaration
from .gaussian.conjugate import Gaussian
from .gaussian.normal_gamma import NormalInverseGamma
from .gaussian.normal_wishart import NormalInverseWishart
from .hierarchical.prior import Hierarchical
from .multinomial import DirichletMultinomial, Multinomial
from .poisson import Poisson
from .product import Product
from .product_prior import ProductPrior

NUMBA_KINDS: dict[type, str] = {
    NormalInverseWishart: "gaussian",
    NormalInverseGamma: "diagonal",
    Poisson: "poisson",
    DirichletLevels: "categorical",
    DirichletMultinomial: "multinomial",
}
"""A subclass of one of these may have other formulas, and so has no kind."""


def has_numba_posterior(family: Declaration) -> bool:
    """Say whether Numba has the formulas of all the parts of a declared or an expanded family."""
    match family:
        case Product(families=parts) | ProductPrior(parts=parts):
            return all(map(has_numba_posterior, parts))
        case Hierarchical():
            return has_numba_posterior(family.given)
        case Gaussian():
            return family.shape.code in ("VVV", "VVI")
        case NormalInverseGamma() if family.span > 1:
            return False
    return type(family) in NUMBA_KINDS or isinstance(family, Categorical | Multinomial)
