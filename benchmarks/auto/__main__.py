"""Run the studies of `auto`. They need the `benchmarks` extra.

python -m benchmarks.auto [FOLDER] [STUDY ...]
"""

import sys
import warnings

from benchmarks.auto import large, simulated, surveys
from benchmarks.harness import conclude, working_folder
from ppdist.cluster.clients import connect

STUDIES = {
    "random": lambda folder, client: surveys.study("Random folds", surveys.DEVELOPED_ON, client),
    "blocked": lambda folder, client: surveys.study("Blocked folds", surveys.DEVELOPED_ON, client, in_blocks=True),
    "others": lambda folder, client: surveys.study("Other responses", surveys.OTHERS, client),
    "canopy": large.canopy,
    "hemlock": large.hemlock,
    "temperatures": large.temperatures,
    "simulated": simulated.scores,
    "search_speed": simulated.search_speed,
    "map_speed": simulated.map_speed,
}

if __name__ == "__main__":
    with working_folder() as home, connect(processes=True) as local, warnings.catch_warnings(action="ignore"):
        for chosen in sys.argv[2:] or STUDIES:
            STUDIES[chosen](home, local)
    conclude()
