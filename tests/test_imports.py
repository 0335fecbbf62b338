"""Importing ppdist, or any of its modules, changes nothing in the process."""

import json
import subprocess
import sys
from pathlib import Path


def test_importing_every_module_changes_nothing():
    """A change is blamed on the first module, in alphabetical order, that imports the one that makes it."""
    script = Path(__file__).with_name("import_effects.py")
    # With -P, the folders of the tests do not hide the standard library's modules of the same names.
    result = subprocess.run([sys.executable, "-P", script], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    changes = json.loads(result.stdout)
    assert "ppdist.cluster.runner" in changes
    assert {module: aspects for module, aspects in changes.items() if aspects} == {}
