"""Run the studies of what an analyst needs to defend a map.

python -m benchmarks.answers [FOLDER] [STUDY ...]
"""

import sys
import warnings

from benchmarks.answers import inventories, simulated
from benchmarks.harness import conclude, working_folder
from ppdist.cluster.clients import connect

STUDIES = {
    "bighorn": inventories.bighorn,
    "wyoming": inventories.wyoming,
    "tally_lake": inventories.tally_lake,
    "coverage": simulated.coverage,
    "effects": simulated.effects,
    "proposals": simulated.proposals,
}

if __name__ == "__main__":
    with working_folder() as home, connect() as local, warnings.catch_warnings(action="ignore"):
        for chosen in sys.argv[2:] or STUDIES:
            STUDIES[chosen](home, local)
    conclude()
