"""The parts of a model: formula, response, kernel, process, priors and knots."""
