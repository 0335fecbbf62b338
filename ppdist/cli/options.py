"""The options that several commands have, and the small languages of their values."""

import re
from typing import Annotated, Any

from typer import Argument, Option

from ppdist.errors import InputError

Fit = Annotated[str, Argument(metavar="FIT.zarr", help="The store that 'ppdist fit' wrote.")]
Plots = Annotated[str, Argument(metavar="PLOTS", help="A CSV, Excel, Parquet or GIS file of plots.")]
Coords = Annotated[str | None, Option(metavar="X,Y", help="The columns of east and north, if not x,y or the like.")]
Crs = Annotated[str | None, Option("--crs", metavar="CRS", help="Of the coordinates, such as EPSG:3338.")]
Kernel = Annotated[str, Option(metavar="K", help="exponential, matern, spherical or gaussian.")]
Smoothness = Annotated[float | None, Option(metavar="NU", help="For matern, if it is not to be estimated.")]
Family = Annotated[str, Option(metavar="F", help="gaussian, binomial, poisson, negative_binomial or multinomial.")]
Trials = Annotated[str | None, Option(metavar="COL|N", help="For binomial: the trials, if not 1.")]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Draws = Annotated[int, Option(metavar="N", help="Posterior draws to use, in total.")]
Quantity = Annotated[
    str | None,
    Option(
        metavar="Q", help="mean (no nugget), effect, coefficients, correlation or knots; count, rate or probability."
    ),
]
Derive = Annotated[
    list[str] | None, Option(metavar="NAME=EXPR", help="A function of the outcomes, such as 'total=oak+pine'.")
]
Times = Annotated[
    list[str] | None, Option(metavar="T,T|T..T", help="For a model with time. By default, all of the plots' times.")
]
Change = Annotated[str | None, Option(metavar="FROM,TO", help="The difference between two times, draw by draw.")]
Exact = Annotated[bool, Option("--exact", help="Use the direct formula. The default is within 0.001 SDs of it.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing result.")]
Workers = Annotated[int | None, Option(metavar="N", help="Cores to use on this machine. All, by default.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")]
Rasters = Annotated[
    list[str] | None, Argument(metavar="[NAME=]RASTER...", help="The covariates: files, or a folder of them.")
]
Raster = Annotated[
    list[str] | None,
    Option(metavar="[NAME=]RASTER", help="Take covariates from this file or folder. Repeatable."),
]
Nodata = Annotated[
    list[str] | None,
    Option(metavar="[NAME=]VALUE", help="A number that marks gaps in tables and rasters, or 'none'. Repeatable."),
]
SiteCrs = Annotated[str | None, Option("--crs", metavar="CRS", help="Of this table, if not the plots'.")]
Quantiles = Annotated[list[str] | None, Option("--quantiles", metavar="P,P", help="More quantiles, such as 0.05,0.95.")]
Exceed = Annotated[list[str] | None, Option(metavar="V,V", help="Add the probability of being above each value.")]
KeepDraws = Annotated[int, Option(metavar="N", help="Add this many raw draws.")]
Outside = Annotated[bool, Option("--outside", help="Add how many covariates are outside the plots' range.")]
Grid = Annotated[str | None, Option(metavar="RASTER", help="Use this raster's grid, and not the first covariate's.")]
Resolution = Annotated[float | None, Option(metavar="R", help="Use a new grid, with pixels of this size.")]
MapCrs = Annotated[str | None, Option("--crs", metavar="CRS", help="Use a new grid, in this CRS.")]
Bounds = Annotated[str | None, Option(metavar="L,B,R,T", help="Only this box, in the map's CRS.")]
Mask = Annotated[str | None, Option(metavar="FILE", help="Only in these polygons, or where this raster is not 0.")]
Tile = Annotated[int, Option(metavar="N", help="The side of one task's square of pixels.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


def joined(options: list[str] | None) -> str | None:
    """Of an option that takes a list, and may also be repeated."""
    return ",".join(options) if options else None


def number_or_name(text: str | None) -> Any:
    if text is None or not re.fullmatch(r"[+-]?\d+(\.\d*)?", text):
        return text
    return float(text) if "." in text else int(text)


def priors_of(options: list[str]) -> dict[str, str]:
    priors: dict[str, str] = {}
    for option in options:
        name, _, text = (part.strip() for part in option.rpartition("="))  # a coefficient's name may hold a '='
        if not name:
            raise InputError(f"--prior takes NAME=SPEC, such as 'tau2=IG(2,10)', not {option!r}.")
        if priors.setdefault(name, text) != text:
            raise InputError(f"There are two priors for {name}. Give one.")
    return priors


def derived_of(options: list[str]) -> dict[str, str]:
    functions: dict[str, str] = {}
    for option in options:
        if not (match := re.fullmatch(r"([^=<>!]+)=(?!=)(.+)", option, re.DOTALL)):
            raise InputError(f"--derived takes NAME=EXPRESSION, such as 'total=oak+pine', not {option!r}.")
        if functions.setdefault(match[1].strip(), match[2].strip()) != match[2].strip():
            raise InputError(f"There are two derived outcomes named {match[1].strip()!r}. Rename one.")
    return functions
