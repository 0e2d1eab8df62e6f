"""Rayleigh and Rician block fading, correlated across subcarriers by a power delay profile."""

import functools

import numpy as np
from numpy.typing import NDArray

from ..problem.arrays import Array

# Delays in ns and powers in dB, of the LTE extended pedestrian A, vehicular A and typical urban models.
TAPS = {
    "EPA": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "EVA": ((0, 30, 150, 310, 370, 710, 1090, 1730, 2510), (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9)),
    "ETU": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
    "flat": ((0,), (0,)),
}


@functools.lru_cache(maxsize=16)
def _response(profile: str, bandwidth: float, subcarriers: int) -> NDArray[np.complex128]:
    """(taps, subcarriers): each tap's frequency response, for taps of variance 2, with a total power of 1."""
    delays, decibels = np.array(TAPS[profile], float)
    powers = 10 ** (decibels / 10)
    frequencies = bandwidth / subcarriers * np.arange(subcarriers)
    return np.sqrt(powers / powers.sum() / 2)[:, None] * np.exp(-2e-9j * np.pi * np.outer(delays, frequencies))


def rayleigh(
    rng: np.random.Generator, profile: str, bandwidth: float, mean_cnr: Array, shape: tuple[int, int]
) -> Array:
    """(blocks, subcarriers, users) gains. Users are drawn in turn, so adding one keeps the others' fading."""
    blocks, subcarriers = shape
    gains = np.empty((blocks, subcarriers, len(mean_cnr)))
    for k, mean in enumerate(mean_cnr):
        if profile == "independent":
            gains[..., k] = mean * rng.standard_exponential(shape)
        else:
            response = _response(profile, bandwidth, subcarriers)
            channel = rng.standard_normal((blocks, 2 * len(response))).view(complex) @ response
            gains[..., k] = mean * (channel.real**2 + channel.imag**2)
    return gains


def rician(
    rng: np.random.Generator, profile: str, bandwidth: float, mean_cnr: Array, shape: tuple[int, int], factor: float
) -> Array:
    """The same with a line of sight, at no delay, that has `factor` times the power of all that is scattered."""
    blocks, subcarriers = shape
    gains = np.empty((blocks, subcarriers, len(mean_cnr)))
    response = None if profile == "independent" else _response(profile, bandwidth, subcarriers)
    for k, mean in enumerate(mean_cnr):
        taps = rng.standard_normal((blocks, 2 * (subcarriers if response is None else len(response)))).view(complex)
        scattered = taps / np.sqrt(2) if response is None else taps @ response
        gains[..., k] = mean * np.abs(np.sqrt(factor) + scattered) ** 2 / (1 + factor)
    return gains
