"""Whitening in linear time, for noise that is AR(1) plus white with extra variance in some volumes.

For V = share * rho^|i-j| + (1 - share) I + diag(extra), a scalar Kalman filter applies W, where W'W is V's inverse.
The filter's gains do not depend on the data, so all voxels share them and run side by side.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import kernel

_AT_ONCE = 3  # volumes for which `_energy` keeps a voxel's sums in registers


@dataclass(frozen=True)
class Filters:
    """One filter for each class of noise. Each array is (classes, volumes)."""

    carry: FloatArray  # the correlation of the state with the next volume's
    gain: FloatArray
    inverse_sd: FloatArray  # of the innovations

    @classmethod
    def of(cls, rho: FloatArray, share: FloatArray, extra: FloatArray, gaps: FloatArray) -> "Filters":
        """`gaps` holds the distance in TRs from each volume to the next."""
        steps = np.append(gaps, 1.0)
        # The cosine is the sign of a negative rho's whole powers, and keeps its other powers real.
        sign = np.where(rho[:, None] < 0, np.cos(np.pi * steps), 1.0)
        carry = np.abs(rho)[:, None] ** steps * sign
        gain = np.empty_like(carry)
        inverse_sd = np.empty_like(carry)
        _gains(carry, np.asarray(share, np.float64), np.asarray(extra, np.float64), gain, inverse_sd)
        return cls(carry, gain, inverse_sd)

    def __len__(self) -> int:
        return len(self.carry)

    @property
    def log_determinant(self) -> FloatArray:
        return -2 * np.log(self.inverse_sd).sum(axis=1)

    def _apply(self, recursion: kernel, index: int, values: FloatArray) -> FloatArray:
        """Run one class's filter over (volumes, n) values, in their own precision."""
        carry = self.carry[index].astype(values.dtype)
        gain = self.gain[index].astype(values.dtype)
        inverse_sd = self.inverse_sd[index].astype(values.dtype)
        out = np.empty(values.shape, values.dtype)
        recursion(np.ascontiguousarray(values), carry, gain, inverse_sd, out)
        return out

    def whiten(self, index: int, values: FloatArray) -> FloatArray:
        """W @ values under one class, for (volumes, n) values."""
        return self._apply(_whiten, index, values)

    def transposed(self, index: int, values: FloatArray) -> FloatArray:
        """W' @ values under one class."""
        return self._apply(_transposed, index, values)

    def precision_diagonal(self) -> FloatArray:
        """The diagonal of V's inverse, (classes, volumes)."""
        out = np.empty_like(self.carry)
        _precision_diagonal(self.carry, self.gain, self.inverse_sd, out)
        return out

    def energy(self, values: FloatArray) -> FloatArray:
        """|W y|^2 for each class and each column y of float32 values, (classes, n)."""
        out = np.zeros((len(self), values.shape[1]), np.float32)
        _energy(values, self.carry, self.gain, self.inverse_sd, out)
        return out


@kernel
def _gains(carry: FloatArray, share: FloatArray, extra: FloatArray, gain: FloatArray, inverse_sd: FloatArray) -> None:
    """F = p + 1 - share + extra and g = p/F, then p <- rho^2 p (1 - g) + share (1 - rho^2), from p = share."""
    for c in range(len(carry)):
        state_variance = share[c]
        for t in range(len(extra)):
            innovation_variance = state_variance + 1 - share[c] + extra[t]
            gain[c, t] = state_variance / innovation_variance
            inverse_sd[c, t] = 1 / np.sqrt(innovation_variance)
            kept = carry[c, t] * carry[c, t]
            state_variance = kept * state_variance * (1 - gain[c, t]) + share[c] * (1 - kept)


@kernel
def _whiten(values: FloatArray, carry: FloatArray, gain: FloatArray, inverse_sd: FloatArray, out: FloatArray) -> None:
    """Forward: out = (y - m)/sqrt(F), then m <- rho (m + g (y - m))."""
    state = np.zeros(values.shape[1], values.dtype)
    for t in range(len(values)):
        rho = carry[t]
        g = gain[t]
        scale = inverse_sd[t]
        for n in range(len(state)):
            innovation = values[t, n] - state[n]
            out[t, n] = innovation * scale
            state[n] = rho * (state[n] + g * innovation)


@kernel
def _transposed(
    values: FloatArray, carry: FloatArray, gain: FloatArray, inverse_sd: FloatArray, out: FloatArray
) -> None:
    """Backward: out = e/sqrt(F) + rho g b, then b <- rho b - out."""
    state = np.zeros(values.shape[1], values.dtype)
    for t in range(len(values) - 1, -1, -1):
        rho = carry[t]
        g = gain[t]
        scale = inverse_sd[t]
        for n in range(len(state)):
            value = values[t, n] * scale + rho * g * state[n]
            out[t, n] = value
            state[n] = rho * state[n] - value


@kernel
def _precision_diagonal(carry: FloatArray, gain: FloatArray, inverse_sd: FloatArray, out: FloatArray) -> None:
    """Backward: out = 1/F + (rho g)^2 later, then later <- 1/F + (rho (1 - g))^2 later."""
    for c in range(len(carry)):
        later = 0.0
        for t in range(carry.shape[1] - 1, -1, -1):
            own = inverse_sd[c, t] * inverse_sd[c, t]
            direct = carry[c, t] * gain[c, t]
            out[c, t] = own + direct * direct * later
            later = own + (carry[c, t] - direct) * (carry[c, t] - direct) * later


@kernel
def _energy(values: FloatArray, carry: FloatArray, gain: FloatArray, inverse_sd: FloatArray, out: FloatArray) -> None:
    """The recursion of `_whiten` under every class, keeping only the sum of squares."""
    volumes, voxels = values.shape
    whole = volumes - volumes % _AT_ONCE
    for c in range(len(carry)):
        state = np.zeros(voxels, np.float32)
        total = out[c]
        for t in range(0, whole, _AT_ONCE):
            first = _factors(carry[c, t], gain[c, t], inverse_sd[c, t])
            second = _factors(carry[c, t + 1], gain[c, t + 1], inverse_sd[c, t + 1])
            third = _factors(carry[c, t + 2], gain[c, t + 2], inverse_sd[c, t + 2])
            for n in range(voxels):
                sums = _step(values[t, n], first, (state[n], total[n]))
                sums = _step(values[t + 1, n], second, sums)
                state[n], total[n] = _step(values[t + 2, n], third, sums)
        for t in range(whole, volumes):
            last = _factors(carry[c, t], gain[c, t], inverse_sd[c, t])
            for n in range(voxels):
                state[n], total[n] = _step(values[t, n], last, (state[n], total[n]))


@kernel
def _factors(carry: float, gain: float, inverse_sd: float) -> tuple[Any, Any, Any]:
    return np.float32(carry), np.float32(gain), np.float32(inverse_sd * inverse_sd)


@kernel
def _step(value: float, factors: tuple[float, float, float], sums: tuple[float, float]) -> tuple[float, float]:
    """A voxel's state and its sum of squares, after one more volume."""
    rho, g, weight = factors
    state, total = sums
    innovation = value - state
    return rho * (state + g * innovation), total + weight * innovation * innovation
