"""Run every command and code block of the manual, each page in a new folder of example files.

    python -m manual [--write] [PAGE ...]

With `--write`, the pages and notebooks take the outputs and pictures of this run, and the reference is made anew.
"""

import argparse
import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from dask.system import CPU_COUNT

from manual import examples, reference
from manual.blocks import DOCS, ROOT, blocks_of
from manual.running import run_page


def all_pages():
    """Those that have anything to run, with the tutorial and the notebooks first because they take longest."""
    texts = [page for page in [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))] if blocks_of(page.read_text("utf-8"))]
    return list(dict.fromkeys([DOCS / "tutorial.md", *sorted(DOCS.glob("notebooks/*.ipynb")), *texts]))


def main(pages, *, write):
    if write:
        reference.write()
    failed = []
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(min(CPU_COUNT, 4), context) as pool:
        files = examples.write(Path(scratch) / "examples")
        runs = {pool.submit(run_page, page, files, write=write): page for page in pages}
        for run in as_completed(runs):
            name = runs[run].relative_to(ROOT)
            try:
                print(f"{name}: {run.result():.0f} s", flush=True)
            except Exception as error:
                print(f"{name} FAILED: {error}", flush=True)
                failed.append(str(name))
    return f"These pages failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pages", nargs="*", metavar="PAGE", type=lambda name: Path(name).resolve())
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    sys.exit(main(arguments.pages or all_pages(), write=arguments.write))
