"""Run the demo outside the checkout, installed from a built wheel and from a git URL of the last commit."""

import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent


def run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


def main(folder):
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, CHECKOUT)
    for name, source in {"wheel": next(folder.glob("*.whl")), "git": f"git+{CHECKOUT.as_uri()}"}.items():
        home = folder / name
        run(sys.executable, "-m", "venv", home)
        run(home / "bin/pip", "install", "--quiet", "--only-binary", ":all:", source)
        run(home / "bin/ppdist", "demo", cwd=home)
        sizes = {file: (home / "ppdist-demo" / file).stat().st_size for file in ("map.tif", "map.png")}
        print(f"From {name}, the demo wrote {sizes}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
