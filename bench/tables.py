"""Markdown rows, and ratios of errors with their standard errors."""

import numpy as np


def line(*cells):
    texts = (f"{c:.3f}" if isinstance(c, float) else str(c) for c in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def geometric(errors):
    """Over families, of the mean over datasets. `errors` has those two axes first."""
    return np.exp(np.nanmean(np.log(np.nanmean(errors, axis=1)), axis=0))


def ratio(ours, theirs):
    """Of `geometric`, on the datasets that both fitted, with the error that their draws leave."""
    both = np.where(np.isnan(ours + theirs), np.nan, [ours, theirs])
    value, relative = (
        geometric(both[0]) / geometric(both[1]),
        both / np.nanmean(both, 2, keepdims=True),
    )
    variances = np.nanvar(relative[0] - relative[1], 1, ddof=1) / np.sum(~np.isnan(both[0]), 1)
    return f"{value:.2f} ± {value * np.sqrt(np.nansum(variances)) / len(ours):.2f}"


def leads(names, scores, datasets):
    """Held-out log likelihoods, by dataset and method. The first method is ours."""
    print("| peer | median lead | ahead by 0.01 | behind by 0.01 | behind by 0.03 | failed |")
    best = np.nanmax(scores[:, 1:], axis=1)
    for name, score in [*zip(names[1:], scores.T[1:]), ("the best on each", best)]:
        lead = (scores[:, 0] - score)[np.isfinite(score)]
        shares = (f"{np.mean(share):.0%}" for share in (lead > 0.01, lead < -0.01, lead < -0.03))
        line(name, f"{np.median(lead):+.3f}", *shares, np.isnan(score).sum())
    winners = np.bincount(np.nanargmax(scores, axis=1), minlength=len(names)) / len(scores)
    print("Best of all:", ", ".join(f"{name} {share:.0%}" for name, share in zip(names, winners)))
    lead = scores[:, 0] - best
    rivals = np.array(names)[1 + np.nanargmax(scores[:, 1:], axis=1)]
    worst = (f"{datasets[i]} {lead[i]:.3f}, {rivals[i]}" for i in np.argsort(lead)[:8])
    print("Furthest behind:", *worst, sep="\n  ")
