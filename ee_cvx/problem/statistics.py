"""What a station knows of the future: long-run statistics only."""

from collections.abc import Sequence
from dataclasses import dataclass

from .arrays import Array, frozen_array
from .errors import InputError
from .fields import apply_rules, field

PROFILES = ("EPA", "EVA", "ETU", "flat", "independent")


@dataclass(frozen=True, kw_only=True, eq=False)
class Statistics:
    """Poisson arrivals of one size, and block fading.

    The channel's distribution is Rayleigh around `mean_cnr`, correlated across subcarriers by `profile`.
    For any other, give `cnr_samples` instead: equally likely blocks, shape (samples, subcarriers, users).
    """

    block_length: float = field(0.2, "length of a fading block", "s", positive=True)
    arrival_rate: float = field(0.0, "arrivals a second", "1/s")
    arrival_size: float = field(0.0, "energy of one arrival", "J")
    mean_cnr: Sequence[float] | None = field(None, "each user's mean gain over noise", "1/W", per_user=True)
    profile: str = field("independent", "power delay profile", choices=PROFILES)
    cnr_samples: Array | None = None

    def __post_init__(self) -> None:
        apply_rules(self)
        if (self.mean_cnr is None) == (self.cnr_samples is None):
            raise InputError("statistics need exactly one of mean_cnr and cnr_samples")
        if self.cnr_samples is not None:
            samples = frozen_array("cnr_samples", self.cnr_samples, ("samples", "subcarriers", "users"))
            object.__setattr__(self, "cnr_samples", samples)

    @property
    def mean_epoch(self) -> float:
        """Mean seconds between events: fading changes and arrivals together."""
        return 1.0 / (1.0 / self.block_length + self.arrival_rate)
