"""The manual's own tools, and what can be checked of its pages without running them."""

import re

import pytest

from manual import reference
from manual.blocks import DOCS, ROOT, blocks_of, with_outputs

PAGE = """\
<!-- given: ppdist demo -->
```console
$ ppdist map fit.zarr \\
    --out map.tif
an old output
$ ls
```

<!-- not run: it needs a cluster -->
```sh
sbatch job
```

```python
print(1)
```

```text
0
```
"""


@pytest.mark.parametrize(("path", "text"), reference.pages().items(), ids=lambda each: getattr(each, "name", ""))
def test_the_reference_is_that_of_the_code(path, text):
    assert path.read_text("utf-8") == text, "Run python -m manual.reference."


def test_the_blocks_of_a_page_and_their_outputs():
    given, console, python = blocks_of(PAGE)
    assert given.commands == ["ppdist demo"] and given.shown is None
    assert console.commands == ["ppdist map fit.zarr \\\n    --out map.tif", "ls"]
    page = with_outputs(PAGE, {console.shown: "$ ls\nmap.tif\n", python.shown: "1\n"})
    assert "```console\n$ ls\nmap.tif\n```" in page and page.endswith("```text\n1\n```\n")


def test_the_links_of_the_readme_lead_somewhere():
    """It is outside the site, whose build checks all other links."""
    for target, anchor in re.findall(r"\]\(([^)#:]+)#?([^):]*)\)", (ROOT / "README.md").read_text("utf-8")):
        assert (ROOT / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / target).read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_page_of_benchmarks_names_each_script():
    scripts = [path for path in (ROOT / "benchmarks").glob("*.py") if "__main__" in path.read_text("utf-8")]
    page = (DOCS / "benchmarks.md").read_text("utf-8")
    assert [path.stem for path in scripts if f"`{path.stem}" not in page] == []


def test_no_page_or_notebook_shows_a_path_of_the_machine_that_ran_it():
    pages = [*DOCS.rglob("*.md"), *DOCS.glob("notebooks/*.ipynb")]
    assert [page.name for page in pages if re.search(r"[ \"'](/tmp|/home|/root)/\w", page.read_text("utf-8"))] == []
