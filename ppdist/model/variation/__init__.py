"""What a model lets change besides its process's values: the time, the knots, or how outcomes covary.

`base.Variation` says what a kind of variation must answer, each kind has a file, and `choice` picks one.
"""

from ppdist.model.variation.base import Variation
from ppdist.model.variation.choice import OPTIONS, choose_variation

__all__ = ["OPTIONS", "Variation", "choose_variation"]
