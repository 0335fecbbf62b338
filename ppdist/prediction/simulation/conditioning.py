"""What Matheron's rule needs of a kind of model: the surfaces at its knots, and what its estimate has absorbed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ppdist.core.jit import Array
from ppdist.model.frozen import FrozenModel
from ppdist.model.training_data import PlotColumns
from ppdist.prediction.draws import Draws
from ppdist.prediction.simulation.absorption import absorbed_change
from ppdist.prediction.simulation.fourier_features import FourierFeatures
from ppdist.prediction.simulation.surfaces import Surfaces, at_spatial_knots


class Correction(NamedTuple):
    """What turns the posterior draws at one time into the second term of Matheron's rule."""

    at_knots: Array  # (processes, knots, draws): the surfaces' values, which are taken off the knot values
    absorbed: Array | float = 0.0  # what is added to the (draws, size) effects
    surfaces: Surfaces | None = None  # to use in place of those at this time alone


@dataclass(frozen=True)
class Conditioning:
    """For a model with no time, fixed knots and one covariance. Each other kind overrides what it changes.

    The methods give a `Correction` for the total's one time, or for each time of a change.
    """

    model: FrozenModel
    draws: Draws  # of the whole fit, and so at all steps of a dynamic model
    times: Sequence[float]
    surfaces: Sequence[Surfaces]  # at each time
    sources: Sequence[FourierFeatures]  # the independent surfaces of which those are blends

    def without_plots(self) -> list[Correction]:
        """The corrections that leave what was absorbed as the fit has it."""
        return [Correction(at_spatial_knots(self.model, self.draws, at_time)) for at_time in self.surfaces]

    def given(self, plots: PlotColumns) -> list[Correction]:
        """The corrections that also simulate what the estimate has absorbed of the residual at the plots."""
        (surfaces,) = self.surfaces
        at_knots = at_spatial_knots(self.model, self.draws, surfaces)
        return [Correction(at_knots, absorbed_change(self.model, self.draws, surfaces, at_knots, plots))]

    def with_forecasts(self, corrections: list[Correction], at_times: Sequence[Draws]) -> list[Correction]:
        """The corrections, with the surfaces of `forecast` at any time beyond the fitted ones."""
        return corrections
