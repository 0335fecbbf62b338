import inspect
from pathlib import Path

import ppdist
from tests.released import interface

PINNED = Path(__file__).with_name("interface.txt").read_text().splitlines()


def test_nothing_released_has_gone_or_changed():
    assert not set(PINNED) - set(interface.lines())


def test_nothing_is_public_by_accident():
    """If it is meant for good, add its line to interface.txt."""
    assert not set(interface.lines()) - set(PINNED)


def test_a_model_has_the_same_options_in_python_commands_and_job_files():
    options, found = set(inspect.signature(ppdist.Model).parameters), interface.lines()
    assert options == {line.split()[1] for line in found if line.startswith("[model]")}
    flags = {line.split()[2] for line in found if line.startswith("ppdist fit:")}
    assert {"--" + name.replace("_", "-").replace("priors", "prior") for name in options} <= flags
