"""R-hat and effective sample sizes of split chains, on normal scores.

These are the rank-normalised R-hat and the bulk effective size of Vehtari, Gelman, Simpson,
Carpenter and Bürkner (2021). Draws are continuous, so ranks need no rule for ties.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from jaxggm.gaussian.chunks import chunks

# Among thousands of parameters, chance alone would take the largest R-hat past the usual 1.01.
MOST_R_HAT, LEAST_SIZE = 1.05, 400

_VALUES = 1 << 18


def diagnose(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The R-hat and the effective size of each parameter of `(chains, draws, parameters)`."""
    chains, length, count = draws.shape
    half = length // 2
    total = 2 * chains * half
    scores = ndtri((np.arange(total) + 5 / 8) / (total + 1 / 4))
    r_hat, size = np.empty((2, count))
    for some in chunks(count, total, _VALUES):
        halves = np.concatenate([draws[:, :half, some], draws[:, -half:, some]])
        values = halves.reshape(total, -1).T.copy()
        bulk = _ranked(values, scores).reshape(-1, 2 * chains, half)
        # Distances from the median show chains that agree in location but not in spread.
        distances = np.abs(values - np.median(values, axis=1, keepdims=True))
        tails = _ranked(distances, scores).reshape(bulk.shape)
        r_hat[some], size[some] = np.maximum(_r_hat(bulk), _r_hat(tails)), _effective_size(bulk)
    return r_hat, size


def doubts(r_hat: np.ndarray, size: np.ndarray) -> str:
    """A sentence on diagnostics that are poor, if there are any."""
    poor = np.count_nonzero(~((r_hat <= MOST_R_HAT) & (size >= LEAST_SIZE)))
    if not poor:
        return ""
    return (
        f"The chains are too short for {poor:,} of {len(size):,} parameters: R-hat reaches "
        f"{r_hat.max():.3f} (at most {MOST_R_HAT} is wanted), and the effective size falls to "
        f"{int(size.min()):,} (at least {LEAST_SIZE}). Raise draws before trusting the intervals."
    )


def _ranked(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    result = np.empty_like(values)
    np.put_along_axis(result, np.argsort(values, axis=1), scores[None], axis=1)
    return result


def _variances(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within chains, and pooled with that between them, for `(parameters, chains, draws)`."""
    within = z.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / z.shape[2]) + z.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(z: np.ndarray) -> np.ndarray:
    within, pooled = _variances(z)
    return np.sqrt(pooled / within)


def _effective_size(z: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations in pairs, as long as those stay positive, and keep them falling."""
    _, chains, length = z.shape
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(z - z.mean(axis=2, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, : length - length % 2] / length
    within, pooled = _variances(z)
    correlation = 1 - (within[:, None] - covariance) / pooled[:, None]
    correlation[:, 0] = 1
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    time = 2 * np.maximum(pairs, 0).sum(axis=1) - 1
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
