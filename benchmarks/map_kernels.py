"""What each kernel's map costs on one core, beside its own `--exact` form, and how far apart the two are."""

from benchmarks.harness import BCEF, DATA, report
from benchmarks.mapping import run

KERNELS = {
    "Matérn, ν = 3/2": {"kernel": "matern", "smoothness": 1.5},
    "Matérn, ν estimated": {"kernel": "matern"},
    "Spherical": {"kernel": "spherical"},
    "Gaussian": {"kernel": "gaussian"},
    "Anisotropic": {"anisotropic": True},
}


def main(cost):
    for name, options in KERNELS.items():
        found = cost("FCH ~ PTC", DATA / BCEF["plots"], **options)
        report(f"{name}: ns per pixel and draw", found.nanoseconds)
        report(f"{name}: times faster than --exact", found.speed_up, least=10)
        report(f"{name}: largest error, in SDs", found.error, most=1e-3)


if __name__ == "__main__":
    run(main)
