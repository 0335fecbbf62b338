"""The parts of a model: formula, terms, family, kernel, process, variation, priors and knots."""
