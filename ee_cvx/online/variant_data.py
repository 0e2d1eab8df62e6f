"""Noticing that a variant's data changed between a run and its judging, as the variable of a loop does."""

import numbers
import zlib

import numpy as np

from ..convex.additions.closures import outside_values
from ..methods import Variants

Checksums = dict[tuple[int, str], int]


def checksums(variants: Variants) -> Checksums:
    """Of the numbers and arrays that each variant reads from outside itself, by its place and their name."""
    found = {}
    for place, variant in enumerate(variants):
        for name, value in outside_values(variant).items():
            if isinstance(value, numbers.Real | np.ndarray) and np.asarray(value).dtype.kind in "biuf":
                found[place, name] = zlib.crc32(np.asarray(value, float).tobytes())
    return found


def changed_names(variants: Variants, earlier: Checksums) -> list[str]:
    now = checksums(variants)
    return sorted({name for (place, name), checksum in earlier.items() if now.get((place, name)) != checksum})
