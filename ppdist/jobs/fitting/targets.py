"""The names under which the tests of prediction import `inference.registry.target_of` and `Target.marginal`."""

from operator import attrgetter

from ppdist.inference.registry import target_of

__all__ = ["marginal_of", "target_of"]

marginal_of = attrgetter("marginal")
