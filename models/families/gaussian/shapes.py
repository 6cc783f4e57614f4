"""The 14 shapes of covariance matrices (Celeux and Govaert 1995), under mclust's codes.

::

    Σ_k = λ_k D_k A_k D_kᵀ,  where D_k is a rotation and A_k is diagonal with a determinant of 1

A code's three letters are for the volume λ, the shape A and the orientation D. Each is Equal in
all components, or Varies, or is the Identity.
"""

from typing import Any, NamedTuple, Self

from ...core.arguments import namespace

CODES = (
    *("EII", "VII", "EEI", "VEI", "EVI", "VVI"),
    *("EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"),
)
NAMES = {"full": "VVV", "tied": "EEE", "diagonal": "VVI", "spherical": "VII"}
CONJUGATE = ("EII", "VII", "EEI", "VVI", "EEE", "VVV")


class Shape(NamedTuple):
    volume: str
    shape: str
    orientation: str

    @classmethod
    def of(cls, covariance: str) -> Self:
        """Read a code or a name."""
        return cls(*NAMES.get(covariance, covariance))

    @property
    def code(self) -> str:
        return "".join(self)

    @property
    def is_tied(self) -> bool:
        return "V" not in self

    @property
    def is_diagonal(self) -> bool:
        return self.orientation == "I"

    @property
    def is_spherical(self) -> bool:
        return self.shape == "I"

    @property
    def has_prior(self) -> bool:
        return self.code in CONJUGATE

    def stretch(self, scale: Any) -> Any:
        """Return factors from columns divided by `scale` to ones in which the constraints hold.

        It keeps volumes. Most shapes hold in any units, and need none.
        """
        holds = self.shape != "I" and self.orientation in (self.shape, "I")
        library = namespace(scale)
        logs = library.log(scale) * (not holds)
        return library.exp(logs - logs.mean())

    def num_parameters(self, num_components: int, num_columns: int) -> int:
        """Count the free numbers in the means and the covariances."""
        copies = {"I": 0, "E": 1, "V": num_components}
        return (
            num_components * num_columns
            + copies[self.volume]
            + copies[self.shape] * (num_columns - 1)
            + copies[self.orientation] * num_columns * (num_columns - 1) // 2
        )
