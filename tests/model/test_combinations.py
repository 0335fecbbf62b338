"""The table "What combines with what" in docs/models.md says what `ppdist.Model` accepts."""

import functools
import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import pytest

import ppdist
from ppdist.model.families.names import FAMILY_CLASSES
from ppdist.model.process import PROCESSES

# The arguments that make each choice in the table. Those in capitals go into the formula.
EXAMPLES = {
    "several formulas": {"SEVERAL": True},
    "a transformed response": {"TRANSFORMED": True},
    "offset()": {"OFFSET": True},
    'process="nearest"': {"process": "nearest"},
    'process="tapered"': {"process": "tapered"},
    "neighbours": {"neighbours": 5},
    "taper": {"taper": 100.0},
    'link="probit"': {"link": "probit"},
    "trials": {"trials": "trees"},
    "exposure": {"exposure": "area"},
    "baseline": {"baseline": "oak"},
    "separate": {"separate": True},
    "scale": {"scale": 100},
    "order": {"order": "low,high"},
    "zeros": {"zeros": True},
    "zeros_formula": {"zeros_formula": "~ slope"},
    "penalised terms": {"PENALISED": True},
    "group effects": {"GROUPED": True},
    "weights": {"weights": "size"},
    "noise": {"noise": "~ slope"},
    "error_sd": {"error_sd": "error"},
    'kernel="matern"': {"kernel": "matern"},
    'kernel="spherical"': {"kernel": "spherical"},
    'kernel="gaussian"': {"kernel": "gaussian"},
    "smoothness": {"smoothness": 1.5},
    "anisotropic": {"anisotropic": True},
    "two_ranges": {"two_ranges": True},
    "regions": {"regions": "zone"},
    "varying": {"varying": "Intercept,elev"},
    "independent": {"independent": True},
    'nugget="full"': {"nugget": "full"},
    "local_covariance": {"local_covariance": True},
    "factors": {"factors": 1},
    "time": {"time": "year"},
    'time_kernel="gneiting"': {"time_kernel": "gneiting"},
    "time_knots": {"time_knots": 3},
    "dynamic": {"dynamic": True},
    "step": {"step": 1},
    "evolving": {"evolving": "Intercept"},
    "adaptive": {"adaptive": "uniform"},
    "freeze": {"freeze": True},
}


@dataclass(frozen=True)
class Row:
    families: set[str]
    processes: set[str]
    needs: list[str]
    excludes: list[str]

    def allows(self, choices, family, process):
        suits = family in self.families and process in self.processes
        return suits and choices.issuperset(self.needs) and choices.isdisjoint(self.excludes)


def items(cell):
    return [item.replace("`", "").strip().lower() for item in cell.split(",") if item.strip()]


def subset(cell, everything):
    named = set(re.findall(r"`(\w+)`", cell))
    assert named <= set(everything)
    return set(everything) - named if cell.strip().startswith("all") else named


def read_table():
    """The rows of each choice."""
    page = (Path(__file__).parents[2] / "docs/models.md").read_text("utf-8")
    section = page.split("## What combines with what")[1].split("\n## ")[0]
    rows = {}
    for line in [line for line in section.splitlines() if line.startswith("|")][2:]:
        choices, families, processes, needs, excludes = line.split("|")[1:-1]
        row = Row(subset(families, FAMILY_CLASSES), subset(processes, PROCESSES), items(needs), items(excludes))
        for choice in items(choices):
            rows.setdefault(choice, []).append(row)
    return rows


TABLE = read_table()


def with_needs(*choices):
    needs = [with_needs(*TABLE[choice][0].needs) for choice in choices]
    return set(choices).union(*needs)


def documented(choices, family, process):
    choices = choices | ({f'process="{process}"'} & TABLE.keys())
    derived = set()
    if 'kernel="matern"' in choices and "smoothness" not in choices:
        derived.add("an estimated smoothness")
    if "time" in choices and "dynamic" not in choices:
        derived.add("time without dynamic")
    return all(any(row.allows(choices | derived, family, process) for row in TABLE[choice]) for choice in choices)


def accepted(choices, family, process):
    options = {name: value for choice in choices for name, value in EXAMPLES[choice].items()}
    responses = ["a", "b"] if options.pop("SEVERAL", False) else ["a"]
    left = "log({})" if options.pop("TRANSFORMED", False) else "{}"
    right = "elev + offset(effort)" if options.pop("OFFSET", False) else "elev"
    right += " + (1 | county)" if options.pop("GROUPED", False) else ""
    right += " + s(slope)" if options.pop("PENALISED", False) else ""
    try:
        ppdist.Model(
            [f"{left.format(name)} ~ {right}" for name in responses], family=family, process=process, **options
        )
    except ppdist.InputError:
        return False
    return True


def assert_agreement(choices, family, process):
    assert accepted(choices, family, process) == documented(choices, family, process), (choices, family, process)


CHOICES = [choice for choice in EXAMPLES if not choice.startswith("process=")]
SETTINGS = list(itertools.product(FAMILY_CLASSES, PROCESSES))


@functools.cache
def allowed_settings(choice):
    return [setting for setting in SETTINGS if documented(with_needs(choice), *setting)]


def test_every_row_has_an_example():
    assert TABLE.keys() == EXAMPLES.keys()


def test_families_and_processes():
    for family, process in SETTINGS:
        assert_agreement(set(), family, process)


@pytest.mark.parametrize("choice", CHOICES)
def test_a_choice_with_each_family_and_process(choice):
    for family, process in SETTINGS:
        assert_agreement(with_needs(choice), family, process)
    assert_agreement({choice}, *allowed_settings(choice)[0])  # without what it needs


@pytest.mark.parametrize("choice", CHOICES)
def test_a_choice_with_each_other(choice):
    for other in CHOICES[: CHOICES.index(choice)]:
        both = with_needs(choice, other)
        shared = [setting for setting in allowed_settings(choice) if setting in allowed_settings(other)]
        if shared and sum(name.startswith("kernel=") for name in both) < 2:
            assert_agreement(both, *shared[0])
