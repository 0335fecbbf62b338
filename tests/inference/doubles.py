"""Stand-ins that let a tuner or a sampler run without a model, a store or a cluster."""

import json
from collections.abc import Callable
from dataclasses import dataclass

from ppdist.inference.stages import Stages
from ppdist.inference.targets.target import Evaluation


class StagesInMemory(Stages):
    """Runs every task at once, and passes its result through JSON as a store would."""

    def run(self, tasks, codec, advance=None):
        return [codec.decode(json.loads(json.dumps(codec.encode(task())))) for task in tasks.values()]

    def digest(self, positions):
        return repr([position.tolist() for position in positions])


@dataclass(frozen=True)
class Function:
    """A `Density` that is given by a formula."""

    log_density: Callable
    gradient: Callable | None = None

    def evaluate(self, position):
        return Evaluation(position, float(self.log_density(position)), dict, lambda: self.gradient(position))
