"""Matching a user's priors to parameters: `sigma2` covers every layer, and `sigma2[oak]` overrides it for some."""

import itertools
from collections.abc import Mapping, Sequence

from ppdist.errors import InputError
from ppdist.model.loading import Layer
from ppdist.model.naming import indexed
from ppdist.model.priors.distributions import MATRICES, covariance_prior, stem


class PriorMatcher:
    """Collects a prior for each parameter: the closest match among those that the user gave, or else a default."""

    def __init__(self, given: Mapping[str, str]) -> None:
        self.priors: dict[str, str] = {}  # under the parameters' full names, in the order in which they were chosen
        self._given = given
        # For each name that matched a parameter, which of that parameter's labels it has.
        self._matched: dict[str, tuple[int, ...]] = {}

    @property
    def unmatched(self) -> list[str]:
        """The user's names that no parameter has matched. A bare `beta` is in order even without coefficients."""
        return sorted(self._given.keys() - self._matched.keys() - {"beta"})

    def choose(self, forms: Sequence[str], default: str, layer: Layer, region: str | None = None) -> None:
        """Choose the prior of one parameter of a layer.

        `forms` are the names under which it may be given, such as "range" and "phi". The default is for the first.
        """
        name = self._find_for(forms, layer, region)
        if name is None:
            self.priors[layer.named(forms[0], region)] = default
        else:
            self.priors[layer.named(stem(name), region)] = self._given[name]

    def choose_covariance(self, matrix: str, default: str, label: str | None, members: Sequence[Layer]) -> None:
        """Choose the prior of K or Psi. An inverse Wishart also sets its variances' priors, to its marginals."""
        name = self._find([matrix], [label])
        text = default if name is None else self._given[name]
        self.priors[indexed(matrix, label)] = text
        prior = covariance_prior(name or matrix, text, len(members))
        if prior.scales is None:
            return
        variance = MATRICES[matrix]
        for layer, scale in zip(members, prior.scales, strict=True):
            clash = self._find_for([variance], layer)
            if clash:
                raise InputError(
                    f"{name}={text} already sets the priors of its variances, so it cannot go with one for {clash}. "
                    f"Give one of them, or {matrix}=LKJ(shape) for the correlations alone."
                )
            self.priors[layer.named(variance)] = f"IG({prior.marginal_shape:.12g},{scale / 2:.12g})"

    def choose_coefficient(self, predictor: str | None, coefficient: str, default: str) -> None:
        """Choose the prior of one entry of β: that for its full name, for its coefficient, or for all of β."""
        full_name = indexed("beta", predictor, coefficient)
        names = [full_name, indexed("beta", coefficient), "beta"]
        self.priors[full_name] = next((self._given[name] for name in names if name in self._given), default)
        self._matched |= dict.fromkeys(names, ())

    def _find_for(self, forms: Sequence[str], layer: Layer, region: str | None = None) -> str | None:
        joined = layer.name if layer.outcome and layer.coefficient else None
        return self._find(forms, [layer.class_label, joined, layer.outcome, layer.coefficient, region])

    def _find(self, forms: Sequence[str], labels: Sequence[str | None]) -> str | None:
        """The user's name that has the most of these labels and no others, if there is one."""
        positions = [position for position, label in enumerate(labels) if label is not None]
        matches = []
        for size in range(len(positions), -1, -1):
            for subset in itertools.combinations(positions, size):
                names = [indexed(form, *(labels[position] for position in subset)) for form in forms]
                matches += [(name, subset) for name in names if name in self._given]
        for name, subset in matches:
            if self._matched.setdefault(name, subset) != subset:
                raise InputError(f"The prior for {name} is ambiguous: that label has two meanings. Give the full name.")
        return matches[0][0] if matches else None
