"""The statistics that several estimates share."""

from __future__ import annotations

import numpy as np

MAD_TO_SIGMA = 1.4826
# Neighbouring pixels share their errors: about this many count as one observation.
REDUNDANCY = 3.0


def robust_spread(values: np.ndarray) -> np.ndarray:
    """A standard deviation about zero for each row, which outliers do not inflate."""
    return MAD_TO_SIGMA * np.median(np.abs(values), axis=-1)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the last axis. Every few values are enough, and sorting them all would be slow."""
    some = slice(None, None, 1 + len(weights) // 3000)
    weights = weights[some].astype(float) + 1e-30
    return np.quantile(values[..., some], 0.5, -1, method="inverted_cdf", weights=weights)


def robust_weights(misfit: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """Student's weights, 1 / (1 + misfit / usual misfit), from local mean squares.

    Pixels set what is usual by their contrast, so that calm water does not.
    """
    return 1 / (1 + misfit / (weighted_median(misfit, contrast) + 1e-20))


def least_squares(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The (T, F) weights that best give (T, n) targets from (F, n) inputs."""
    inputs = np.asarray(inputs, float)
    return (targets @ inputs.T) @ np.linalg.pinv(inputs @ inputs.T, 1e-11, hermitian=True)


def principal_axes(covariance: np.ndarray, floor: float = 1e-9) -> tuple[np.ndarray, np.ndarray]:
    """Variances, largest first and above `floor` times the largest, and their axes as columns."""
    variances, axes = np.linalg.eigh(np.asarray(covariance, float))
    variances, axes = variances[::-1], axes[:, ::-1]
    # The sign is arbitrary; fixing it gives the same model with any LAPACK.
    axes = axes * np.sign(axes[np.abs(axes).argmax(0), np.arange(len(axes))])
    return np.maximum(variances, floor * variances[0] + 1e-30), axes


def second_moment(values: np.ndarray) -> np.ndarray:
    """The mean outer product of the columns."""
    values = np.asarray(values, float)
    return values @ values.T / max(values.shape[1], 1)


def whitening(values: np.ndarray, power: float = 1.0, floor: float = 1e-9) -> np.ndarray:
    """Rows that turn (M, n) values into principal components, largest first.

    At `power` 1 all have variance 1; at 0 they keep their own.
    """
    variances, axes = principal_axes(second_moment(values), floor)
    return axes.T * (variances[:, None] + 1e-12) ** (-power / 2)


def subsample(values: np.ndarray, count: int) -> np.ndarray:
    """At most `count` columns, drawn the same way each time."""
    if values.shape[-1] <= count:
        return values
    return values[..., np.sort(np.random.default_rng(0).choice(values.shape[-1], count, False))]


def evenly_spaced(length: int, most: int) -> slice:
    """At most `most` of `length` items, from the first."""
    return slice(None, None, -(-length // most))


def cluster_centres(points: np.ndarray, count: int, rounds: int) -> np.ndarray:
    """The (count, D) centres of (D, n) points, by a few rounds of k-means."""
    points = subsample(points, 6000)
    centres = subsample(points, count).T.copy()
    for _ in range(rounds):
        nearest = (np.square(centres).sum(1) - 2 * points.T @ centres.T).argmin(1)
        members = np.bincount(nearest, minlength=len(centres))
        sums = np.transpose([np.bincount(nearest, axis, len(centres)) for axis in points])
        centres[members > 0] = sums[members > 0] / members[members > 0, None]
    return centres


def ridge(
    gram: np.ndarray,
    cross: np.ndarray,
    sum_of_squares: np.ndarray,
    count: float,
    penalty: float = 0.0,
    most_signal: float = np.inf,
) -> np.ndarray:
    """Weights (features, targets), averaged over ridge strengths by their marginal likelihood.

    Takes F F', F T' and each target's sum of squares, over `count` observations. `penalty` is the
    evidence, in units of log likelihood, that each halving of the strength has to bring.
    `most_signal` bounds the variance that the prior gives the features, over that of the noise.
    """
    variances, axes = principal_axes(gram, 0)
    along = axes.T @ cross
    strengths = variances[0] * 2.0 ** np.arange(7, -27, -1)[:, None]
    strengths = strengths[
        : max(1, (variances.sum() <= most_signal * max(count, 1) * strengths).sum())
    ]
    gains = 1 / (variances + strengths)
    unexplained = np.maximum(
        sum_of_squares - gains @ along**2, 1e-12 * np.abs(sum_of_squares) + 1e-30
    )
    cost = max(count, 1) * np.log(unexplained) + np.log1p(variances / strengths).sum(1)[:, None]
    cost = cost / 2 + penalty * np.arange(len(strengths))[:, None]
    belief = np.exp((cost.min(0) - cost) / REDUNDANCY)
    return axes @ (along * (gains.T @ (belief / belief.sum(0))))


def non_negative(curvature: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """The x >= 0 that minimises x' curvature x / 2 - pull' x, by an active-set method.

    SciPy has one, but importing it would add a sixth to the time of a calibration.
    """
    curvature = curvature + 1e-13 * np.trace(curvature) * np.eye(len(pull))
    best, free = np.zeros(len(pull)), pull > 0
    for _ in range(10 * len(pull)):
        trial = np.zeros(len(pull))
        trial[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull[free])
        if (below := np.flatnonzero(trial < 0)).size:
            # Go as far towards the trial as stays feasible, and hold what reaches zero.
            shares = best[below] / (best[below] - trial[below])
            best += shares.min() * (trial - best)
            free[below[shares == shares.min()]] = False
            continue
        best = trial
        gain = np.where(free, 0, pull - curvature @ best)
        if gain.max() <= 1e-12 * np.abs(pull).max():
            break
        free[gain.argmax()] = True
    return np.maximum(best, 0)
