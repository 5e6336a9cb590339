"""The adaptive prior of Stephens (2017): a point mass at zero plus uniform components, fitted to the whole map."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import kernel
from bidsbayes.parallel import each, spans

_NULL_COUNT = 9.0  # imaginary null voxels: Stephens's penalty, which errs toward the null
_MAX_STEPS = 32
_DETACHED_START = 0.35  # of a detached component's end


@dataclass(frozen=True)
class Mixture:
    null: float  # the weight of the point mass
    ends: FloatArray  # each component is uniform between its start and its end
    weights: FloatArray
    starts: FloatArray | float = 0.0  # between 0 and the end

    def posterior(self, effect: FloatArray, sd: FloatArray, threshold: float) -> FloatArray:
        """(5, voxels): the mean, the sd, P(above threshold), P(below -threshold), and the log odds of the former."""
        edges = np.unique([*self.ends, *np.ravel(self.starts), 0.0, threshold, -threshold])
        middles = (edges[1:] + edges[:-1])[:, None] / 2
        along = (middles - self.starts) / (self.ends - self.starts)
        density = ((along > 0) & (along < 1)) @ (self.weights / np.abs(self.ends - self.starts))
        effect, out = np.ascontiguousarray(effect, np.float64), np.empty((len(effect), 5))
        each(lambda s: _summarise(effect[s], sd[s], edges, density, self.null, threshold, out[s]), spans(len(sd), 8192))
        far = np.flatnonzero(~(np.abs(out[:, 4]) < 500))
        if len(far):  # one side's mass underflows, so its log is needed
            x = (edges[:, None] - effect[far]) / sd[far]
            with np.errstate(divide="ignore"):
                masses = np.log(density)[:, None] + _log_between(x[:-1], x[1:])
            at_zero = np.log(self.null / sd[far]) - (effect[far] / sd[far]) ** 2 / 2 - np.log(2 * np.pi) / 2
            above = edges[:-1] >= threshold
            out[far, 4] = logsumexp(masses[above], axis=0) - np.logaddexp(logsumexp(masses[~above], axis=0), at_zero)
        return out.T


def _log_between(low: FloatArray, high: FloatArray) -> FloatArray:
    """ln(Phi(high) - Phi(low)), taken in whichever tail is exact."""
    near, distant = log_ndtr(np.where(low > 0, -low, high)), log_ndtr(np.where(low > 0, -high, low))
    return near + np.log(np.maximum(-np.expm1(distant - near), 1e-300))


def _cells(effect: FloatArray, sd: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Pool voxels of nearly the same z and sd. Unlike a subsample, this loses no small, strong cluster."""
    z, log_sd = effect / sd, np.log(sd)
    row, column = np.rint(40 * np.arcsinh(z / 4)), np.rint((log_sd - log_sd.min()) / 0.15)
    cell = ((row - row.min()) * (column.max() + 1) + column).astype(np.intp)
    counts = np.bincount(cell)
    used = counts > 0
    cell_z, cell_log_sd = (np.bincount(cell, values)[used] / counts[used] for values in (z, log_sd))
    return cell_z * np.exp(cell_log_sd), np.exp(cell_log_sd), counts[used].astype(np.float64)


def mixture_weights(likelihood: FloatArray, counts: FloatArray) -> FloatArray:
    """Maximise counts @ log(likelihood @ weights) over the simplex, by a primal-dual interior-point method."""
    shares = counts / counts.sum()
    weights = np.full(likelihood.shape[1], 1 / likelihood.shape[1])
    slack = np.ones_like(weights)
    for _ in range(200):
        scaled = likelihood / (likelihood @ weights)[:, None]
        gradient = 1 - shares @ scaled  # of the form whose optimum sums to 1 by itself
        gap, infeasible = weights @ slack, np.abs(gradient - slack).max()
        if gap < 1e-10 and infeasible < 1e-7:
            break
        target = max(0.1 * gap, min(0.01 * infeasible, gap)) / len(weights)
        step = np.linalg.solve((scaled.T * shares) @ scaled + np.diag(slack / weights), target / weights - gradient)
        slack_step = (target - slack * step) / weights - slack
        length = 1 / max(1.0, np.max(-step / weights) / 0.9, np.max(-slack_step / slack) / 0.9)
        weights, slack = weights + length * step, slack + length * slack_step
    return weights / weights.sum()


def fit_mixture(
    effect: FloatArray, sd: FloatArray, threshold: float, *, extra_nulls: float = 0.0, detached: bool = False
) -> Mixture:
    """Fit the prior to every voxel's effect and its sd.

    `extra_nulls` are imagined beside the real voxels. With `detached`, large effects also get components that do not
    reach down to 0, so that many large effects need not imply as many small ones.
    """
    centre, width, counts = _cells(effect, sd)
    smallest, largest = np.percentile(sd, 5) / 4, 2 * max(np.abs(effect).max(), np.median(sd), threshold)
    grid = np.geomspace(smallest, largest, min(_MAX_STEPS, int(2 * np.log2(largest / smallest)) + 2))
    large = grid[grid >= 3 * np.median(sd)] if detached else grid[:0]
    ends = np.concatenate([-grid, grid, -large, large])
    starts = np.concatenate([0 * grid, 0 * grid, -_DETACHED_START * large, _DETACHED_START * large])
    z = (centre / width)[:, None]
    near, far = starts / width[:, None], ends / width[:, None]
    # Reflecting negative effects keeps both terms in the lower tail, where their difference is exact.
    sign = np.where(z > 0, 1.0, -1.0)
    uniform = np.abs(ndtr(sign * (far - z)) - ndtr(sign * (near - z))) / np.abs(far - near)
    likelihood = np.hstack([np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), uniform])
    penalty = np.eye(1, likelihood.shape[1])
    weights = mixture_weights(np.vstack([likelihood, penalty]), np.append(counts, _NULL_COUNT + extra_nulls))
    # The widest components keep a hundredth of a voxel, so that no effect is ruled out and the log odds are finite.
    floor = 0.01 / len(effect)
    widest = (np.abs(ends) == grid[-1]) & (starts == 0)
    kept = widest | (weights[1:] > floor)
    return Mixture(float(weights[0]), ends[kept], np.maximum(weights[1:], floor)[kept], starts[kept])


@kernel
def _summarise(
    effect: FloatArray, sd: FloatArray, edges: FloatArray, density: FloatArray, null: float, threshold: float,
    out: FloatArray,
) -> None:  # fmt: skip
    """The prior is flat between edges, so the posterior is a point mass plus truncated normals."""
    for n in range(len(effect)):
        z = effect[n] / sd[n]
        at_zero = null * math.exp(-z * z / 2) / (sd[n] * math.sqrt(2 * math.pi))
        above, below, between, first, second = 0.0, 0.0, at_zero, 0.0, 0.0
        low, low_tail, low_height = 0.0, 0.0, 0.0
        for j in range(len(edges)):
            high = edges[j] / sd[n] - z
            high_tail = math.erfc(abs(high) / math.sqrt(2)) / 2 if abs(high) < 37 else 0.0
            high_height = math.exp(-high * high / 2) / math.sqrt(2 * math.pi) if abs(high) < 37 else 0.0
            if j > 0:
                mass = 1 - low_tail - high_tail if low < 0 < high else abs(low_tail - high_tail)
                weight = density[j - 1]
                first += weight * (low_height - high_height)
                second += weight * (mass + low * low_height - high * high_height)
                if edges[j - 1] >= threshold:
                    above += weight * mass
                elif edges[j] <= -threshold:
                    below += weight * mass
                else:
                    between += weight * mass
            low, low_tail, low_height = high, high_tail, high_height
        total = above + below + between
        shift = (first - z * at_zero) / total  # moments about the estimate, in units of its sd
        out[n, 0] = effect[n] + sd[n] * shift
        out[n, 1] = sd[n] * math.sqrt(max((second + z * z * at_zero) / total - shift * shift, 1e-14))
        out[n, 2], out[n, 3] = above / total, below / total
        out[n, 4] = math.log(above / (below + between))
