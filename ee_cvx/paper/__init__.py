"""The paper's closed forms and its gradient method, as printed and as corrected."""

from .formulas import offline_formulas, online_formulas
from .gradient import gradient_method

__all__ = ["gradient_method", "offline_formulas", "online_formulas"]
