"""Whether to trust a fit, how many clusters and which method; summaries, plots and the report."""

from .checks import check
from .classes.odds import odds_ratios
from .classes.outcomes import distal_outcomes
from .partitions.estimates import coclustering, estimate_partition
from .plots.classes import plot_profiles, plot_shares
from .plots.clusters import plot_clusters, plot_means, plot_regression
from .plots.distributions import plot_assignments, plot_counts, plot_density, plot_predictive
from .plots.partitions import plot_coclustering, plot_confusion
from .plots.runs import (
    plot_autocorrelation,
    plot_num_clusters,
    plot_objective,
    plot_rank,
    plot_sizes,
    plot_trace,
)
from .plots.topics import plot_topic_effects, plot_topics
from .plots.trajectories import plot_trajectories
from .reporting.page import report
from .sampler_checks.exact import exact_posterior
from .sampler_checks.geweke import geweke_test
from .sampler_checks.markov import detailed_balance, second_eigenvalue, stationary_distribution
from .selection.components import select
from .selection.methods import compare
from .summaries import summary
from .switching.relabelling import raw_draws, relabel
from .switching.verdict import label_switching
from .topics.effects import topic_effects

__all__ = [
    "check",
    "coclustering",
    "compare",
    "detailed_balance",
    "distal_outcomes",
    "estimate_partition",
    "exact_posterior",
    "geweke_test",
    "label_switching",
    "odds_ratios",
    "plot_assignments",
    "plot_autocorrelation",
    "plot_clusters",
    "plot_coclustering",
    "plot_confusion",
    "plot_counts",
    "plot_density",
    "plot_means",
    "plot_num_clusters",
    "plot_objective",
    "plot_predictive",
    "plot_profiles",
    "plot_rank",
    "plot_regression",
    "plot_shares",
    "plot_sizes",
    "plot_topic_effects",
    "plot_topics",
    "plot_trace",
    "plot_trajectories",
    "raw_draws",
    "relabel",
    "report",
    "second_eigenvalue",
    "select",
    "stationary_distribution",
    "summary",
    "topic_effects",
]
