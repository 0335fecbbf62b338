"""The options of the public functions, from which the commands and the sections of job files are made.

Each table mirrors one function's signature, without its `model` and `client`, and a test holds the two together.
The options of a model are the fields of `ppdist.Model`.
"""

from dataclasses import replace

from ppdist import defaults
from ppdist.options import kinds
from ppdist.options.declaration import Option, Topic

POSTERIOR = Option(
    "posterior", kinds.PATH, "The store that 'ppdist fit' wrote.", metavar="FIT.zarr", required=True, positional=True
)
PLOTS = Option(
    "plots", kinds.PATH, "A CSV, Excel, Parquet or GIS file of plots.", metavar="PLOTS", required=True, positional=True
)
COORDS = Option("coords", kinds.FEW_NAMES, "The east and north columns, if not x,y or the like.", Topic.INPUTS, "X,Y")
PLOT_CRS = Option("crs", kinds.LABEL, "The coordinates' CRS, such as EPSG:3338.", Topic.INPUTS, "CRS")
OVERWRITE = Option("overwrite", kinds.SWITCH, "Replace an existing result.", Topic.OUTPUT, default=False)

SEED = Option("seed", kinds.WHOLE_NUMBER, "The same seed gives the same result.", Topic.COMPUTING, "N", defaults.SEED)
_SITE_DRAWS = Option(
    "draws", kinds.WHOLE_NUMBER, "Posterior draws to use, in total.", Topic.COMPUTING, "N", defaults.SITE_DRAWS
)
_EXACT = Option(
    "exact",
    kinds.SWITCH,
    "Use the direct formula. The default is within 0.01 SDs of it.",
    Topic.COMPUTING,
    default=False,
)
_OUTSIDE = Option(
    "outside", kinds.SWITCH, "Add how many covariates are outside the plots' range.", Topic.QUANTITIES, default=False
)
_APPLICABILITY = Option(
    "applicability",
    kinds.SWITCH,
    "Add how unlike any plot the covariates are, and where the model applies.",
    Topic.QUANTITIES,
    default=False,
)
_NODATA = Option(
    "nodata",
    kinds.GAP_CODES,
    "A number that marks gaps in tables and rasters, or 'none'. Repeatable.",
    Topic.INPUTS,
    "[NAME=]VALUE",
)
_RASTERS_AT_SITES = Option(
    "rasters",
    kinds.RASTERS,
    "Take covariates from this file or folder. Repeatable.",
    Topic.INPUTS,
    "[NAME=]RASTER",
    spelled="--raster",
)
_RASTERS_TO_MAP = Option(
    "rasters",
    kinds.RASTERS,
    "The covariates: files or a folder of them, NAME=CONSTANT or NAME=POLYGONS.",
    metavar="[NAME=]RASTER...",
    positional=True,
)
_STORE = Option("store", kinds.PATH, topic=Topic.OUTPUT, required=True, spelled="--out", job_key="out")
WORKING_STORE = Option(
    "store", kinds.PATH, "Keep finished tiles here, to resume from. By default, beside --out.", Topic.OUTPUT, "DIR.zarr"
)

# How to read a table of sites other than the plots.
SITE_TABLE = (_RASTERS_AT_SITES, COORDS, replace(PLOT_CRS, help="This table's CRS, if not the plots'."), _NODATA)

# Which pixels a map or a total covers, and how they are read.
PIXELS = (
    _RASTERS_TO_MAP,
    Option("grid", kinds.PATH, "Use this raster's grid, and not the first covariate's.", Topic.GRID, "RASTER"),
    Option("resolution", kinds.NUMBER, "Use a new grid, with pixels of this size.", Topic.GRID, "R"),
    Option("crs", kinds.LABEL, "Use a new grid, in this CRS.", Topic.GRID, "CRS"),
    Option("bounds", kinds.BOX, "Only this box, in the map's CRS.", Topic.GRID, "L,B,R,T"),
    Option("mask", kinds.PATH, "Only in these polygons, or where this raster is not 0.", Topic.GRID, "FILE"),
    _NODATA,
    Option("tile", kinds.WHOLE_NUMBER, "The side of a stored square of pixels.", Topic.COMPUTING, "N", defaults.TILE),
)

# Which times a map or a total is for.
TIMES = (
    Option("times", kinds.TIMES, "For a model with time. By default, all of the plots' times.", Topic.TIME, "T,T|T..T"),
    Option("change", kinds.TIME_PAIR, "The difference between two times, draw by draw.", Topic.TIME, "FROM,TO"),
)

_QUANTITIES = (
    Option(
        "quantity",
        kinds.TEXT,
        "mean (no nugget), effect, coefficients, correlation, loadings or knots; count, rate or probability; with "
        "two parts, presence or positive.",
        Topic.QUANTITIES,
        "Q",
    ),
    Option(
        "derived",
        kinds.DERIVED_OUTCOMES,
        "A function of the outcomes, such as 'total=oak+pine'.",
        Topic.QUANTITIES,
        "NAME=EXPR",
    ),
    Option("quantiles", kinds.NUMBERS, "More quantiles, such as 0.05,0.95.", Topic.QUANTITIES, "P,P"),
    Option("exceed", kinds.NUMBERS, "Add the probability of being above each value.", Topic.QUANTITIES, "V,V"),
    Option("keep_draws", kinds.WHOLE_NUMBER, "Add this many raw draws.", Topic.QUANTITIES, "N", default=0),
)
_MAP_DRAWS = replace(_SITE_DRAWS, default=defaults.MAP_DRAWS)

# How plots are held out in cross-validation.
FOLDS = (
    Option(
        "folds",
        kinds.WHOLE_NUMBER_OR_TEXT,
        f"The number of folds, or the column of each plot's. The default is {defaults.FOLDS}.",
        Topic.VALIDATION,
        "K|COL",
    ),
    Option(
        "block",
        kinds.NUMBER_OR_TEXT,
        "Hold out square blocks of this side, or plots as far from the rest as the map is.",
        Topic.VALIDATION,
        "SIZE|auto|map",
    ),
    Option("cluster", kinds.TEXT, "Hold out together the plots that share this column.", Topic.VALIDATION, "COL"),
    Option("method", kinds.TEXT, "For the folds' fits, such as laplace. The fit's, by default.", Topic.VALIDATION, "M"),
)

FIT = (
    PLOTS,
    replace(_STORE, help="The store to write, or to finish.", metavar="FIT.zarr"),
    _RASTERS_AT_SITES,
    COORDS,
    PLOT_CRS,
    _NODATA,
    Option("sampling_weights", kinds.TEXT, "The column of the area that each plot stands for.", Topic.SAMPLING, "COL"),
    Option("strata", kinds.NAMES, "The column of the strata, or several to combine.", Topic.SAMPLING, "COL,COL"),
    Option(
        "cluster", kinds.TEXT, "The column that plots chosen together share, as subplots do.", Topic.SAMPLING, "COL"
    ),
    Option(
        "method",
        kinds.TEXT,
        "mcmc; laplace, which is fast; or the rougher ccd and mode.",
        Topic.INFERENCE,
        "M",
        defaults.METHOD,
    ),
    Option("chains", kinds.WHOLE_NUMBER, "Chains to run.", Topic.INFERENCE, "N", defaults.CHAINS),
    Option("draws", kinds.WHOLE_NUMBER, "Draws to keep in each chain.", Topic.INFERENCE, "N", defaults.CHAIN_DRAWS),
    Option("ess", kinds.WHOLE_NUMBER, "Stop sooner, at this many effective draws.", Topic.INFERENCE, "N"),
    SEED,
    Option("confidential", kinds.SWITCH, "Leave the plots out of the store.", Topic.OUTPUT, default=False),
    OVERWRITE,
)

PREDICT = (
    POSTERIOR,
    replace(PLOTS, name="sites", help="A table with coordinates and covariates.", metavar="SITES"),
    *SITE_TABLE,
    *_QUANTITIES,
    _OUTSIDE,
    _APPLICABILITY,
    _SITE_DRAWS,
    _EXACT,
    SEED,
)

MAP = (
    POSTERIOR,
    replace(_STORE, help="The store, GeoTIFF or mosaic to write, or to finish.", metavar="MAP.zarr|.tif|.vrt"),
    *PIXELS,
    *TIMES,
    *_QUANTITIES,
    _OUTSIDE,
    _APPLICABILITY,
    _MAP_DRAWS,
    _EXACT,
    SEED,
    OVERWRITE,
)

_ZONES = Option("zones", kinds.PATH, "Polygons, or a raster of codes. By default, the whole map.", Topic.ZONES, "FILE")
TOTALS = (
    POSTERIOR,
    _ZONES,
    Option(
        "cells", kinds.PATH, "Sum the rows of this table, such as a survey's grid, and no pixels.", Topic.ZONES, "FILE"
    ),
    Option("area", kinds.NUMBER_OR_TEXT, "The cells' column of areas, or one for all, in --per.", Topic.ZONES, "COL|A"),
    COORDS,
    Option("by", kinds.TEXT, "The polygons' or cells' column that names the zones.", Topic.ZONES, "COL"),
    Option(
        "per",
        kinds.NUMBER_OR_TEXT,
        "The response is per ha, m2, km2, acre, or this many m2.",
        Topic.QUANTITIES,
        "UNIT",
        default="ha",
    ),
    Option(
        "design",
        kinds.SWITCH,
        "Add the survey's own estimates, and a row for all zones.",
        Topic.QUANTITIES,
        default=False,
    ),
    replace(
        _APPLICABILITY,
        help="Add each zone's share outside the area of applicability.",
        default=True,
        spelled="--applicability/--no-applicability",
    ),
    *PIXELS,
    *TIMES,
    *_QUANTITIES,
    _MAP_DRAWS,
    SEED,
    WORKING_STORE,
)

TOTALS_FILE = Option("out", kinds.PATH, "Also write all columns here.", Topic.OUTPUT, "TOTALS.csv")

HOLDOUT = Option(
    "holdout",
    kinds.PATH,
    "Plots that the fit has not seen. Without them, it is cross-validated.",
    Topic.VALIDATION,
    "[HOLDOUT]",
    positional=True,
)
_FOLDS_STORE = replace(WORKING_STORE, help="Keep finished folds here, to resume from. By default, beside the fit.")
VALIDATE = (POSTERIOR, HOLDOUT, *SITE_TABLE, *FOLDS, _SITE_DRAWS, SEED, _FOLDS_STORE)

EFFECTS = (
    POSTERIOR,
    Option("by", kinds.TEXT, "Give a curve for each level of this category.", Topic.QUANTITIES, "COL"),
    _MAP_DRAWS,
    SEED,
)
# Where a command or a job file puts what `effects` returns.
EFFECT_FILES = (
    Option("out", kinds.PATH, "Write the curves, importances and shares.", Topic.OUTPUT, "EFFECTS.csv"),
    Option("plot", kinds.PATH, "Draw the importances and the curves.", Topic.OUTPUT, "FILE.png|.pdf|.svg"),
)

PROPOSE = (
    POSTERIOR,
    Option("count", kinds.WHOLE_NUMBER, "How many new plots to suggest.", Topic.QUANTITIES, "N", required=True),
    Option("goal", kinds.TEXT, "map or totals. The default is totals if there are zones.", Topic.QUANTITIES, "G"),
    _ZONES,
    Option("by", kinds.TEXT, "The polygons' column that names the zones.", Topic.ZONES, "COL"),
    *(option for option in PIXELS if option.name != "tile"),
    replace(TIMES[0], help="For a model with time. By default, that of the latest plots.", metavar="T"),
    SEED,
)

# The command validates the fit itself, and so has more options than `write_report`.
REPORT = (
    POSTERIOR,
    Option("map", kinds.PATH, "Show this map of the fit.", Topic.OUTPUT, "MAP"),
    Option("totals", kinds.PATH, "Show what 'ppdist totals' wrote.", Topic.OUTPUT, "TOTALS.csv"),
    Option("zones", kinds.PATH, "Outline these polygons on the map.", Topic.OUTPUT, "FILE"),
    Option("units", kinds.TEXT, "The response's units, such as t/ha.", Topic.OUTPUT, "UNITS"),
    replace(HOLDOUT, help="Validate on these plots, and not by folds.", metavar="FILE", positional=False),
    *SITE_TABLE,
    *FOLDS,
    Option(
        "validated",
        kinds.SWITCH,
        "Test the fit on unseen plots.",
        Topic.VALIDATION,
        default=True,
        spelled="--validate/--no-validate",
    ),
    SEED,
    Option("path", kinds.PATH, "The page to write.", Topic.OUTPUT, "REPORT.html", required=True, spelled="--out"),
)

COMPARE = (
    replace(POSTERIOR, name="posteriors", kind=kinds.TEXTS, help="Fits of the same plots.", metavar="FIT.zarr..."),
    _SITE_DRAWS,
    SEED,
)

# What a command or a job file says in place of a function's `client`.
WORKERS = Option("workers", kinds.WHOLE_NUMBER, "Cores to use on this machine. All, by default.", Topic.COMPUTING, "N")
SCHEDULER = Option(
    "scheduler", kinds.TEXT, "Run on this Dask scheduler's workers.", Topic.COMPUTING, "ADDRESS", job_key="address"
)
CLUSTER = (WORKERS, SCHEDULER)
