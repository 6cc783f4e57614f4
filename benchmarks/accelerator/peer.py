"""The peer: EM for full covariances in plain PyTorch, one component at a time."""

import math

import torch


def em_pass(x: torch.Tensor, params: tuple) -> tuple[tuple, torch.Tensor]:
    """The next weights, means and covariances, and the log likelihood of these."""
    weights, means, covariances = params
    roots = torch.linalg.cholesky(covariances)
    whiteners = torch.linalg.inv(roots)
    distances = [
        torch.addmm(-own @ mean, x, own.T).square_().sum(dim=1)
        for mean, own in zip(means, whiteners, strict=True)
    ]
    log_dets = 2 * roots.diagonal(0, 1, 2).log().sum(dim=1)
    peaks = weights.log() - (log_dets + x.shape[1] * math.log(2 * math.pi)) / 2
    scores = peaks[:, None] - torch.stack(distances) / 2
    log_densities = scores.logsumexp(dim=0)
    responsibilities = (scores - log_densities).exp_()
    sizes = responsibilities.sum(dim=1)
    means = responsibilities @ x / sizes[:, None]
    scatters = []
    for mean, shares in zip(means, responsibilities, strict=True):
        offsets = x - mean
        scatters.append((shares[:, None] * offsets).T @ offsets)
    covariances = torch.stack(scatters) / sizes[:, None, None]
    return (sizes / len(x), means, covariances), log_densities.sum()
