"""The outcome of a statistical test of a sampler."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy


@dataclass(frozen=True, repr=False)
class SamplerTest:
    """``z_scores`` are standard normal for a right sampler; ``p_value`` allows for their number."""

    z_scores: pd.Series
    p_value: float

    def __repr__(self) -> str:
        return (
            f"<Sampler test {'passed' if self.passed else 'failed'}: p = {self.p_value:.2g}, and "
            f"the largest of {len(self.z_scores)} z-scores is {self.z_scores.abs().max():.1f}>"
        )

    @property
    def passed(self) -> bool:
        """A right sampler fails at most once in a thousand runs."""
        return self.p_value > 1e-3


def judged(z_scores: pd.Series, num_groups: int) -> SamplerTest:
    """Test by Bonferroni's bound scores whose errors come from `num_groups` independent means."""
    smallest = 2 * scipy.stats.t.sf(z_scores.abs().max(skipna=False), num_groups - 1)
    return SamplerTest(z_scores, float(np.nan_to_num(np.minimum(len(z_scores) * smallest, 1))))
