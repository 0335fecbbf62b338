"""Every public function and class documents its parameters, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import ppdist


def is_exception(value):
    return inspect.isclass(value) and issubclass(value, BaseException)


PUBLIC = [name for name in ppdist.__all__ if not is_exception(getattr(ppdist, name))]


def documented_names(docstring):
    """The names that have a description under Parameters or Attributes. One entry may be for several, as `a, b`."""
    _, *headings_and_bodies = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    sections = dict(zip(headings_and_bodies[::2], headings_and_bodies[1::2], strict=True))
    body = sections.get("Parameters", "") + sections.get("Attributes", "")
    entries = re.findall(r"^(\w+(?:, \w+)*)(?: ?:.*)?\n +\S", body, flags=re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_parameter_is_documented(name):
    value = getattr(ppdist, name)
    public = {parameter for parameter in inspect.signature(value).parameters if not parameter.startswith("_")}
    assert public - documented_names(inspect.getdoc(value)) == set()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    """It starts with no names, so it imports and makes all that it needs."""
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(ppdist, name)), {}, name, None, 0)
    assert example.examples, f"ppdist.{name} has no example."
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)
