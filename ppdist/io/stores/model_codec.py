"""A fitted model as the JSON attribute `model` of a posterior store, and back.

Every key of the format is spelled out here, or for a term in its `record`, so that renaming a class or a field cannot
change what is stored. The records of the kernel, the variation and the family also enter the digests by which a store
knows its inputs. A key that is added must therefore be left out, or be None or False, while its feature is not used.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppdist.axes.clock import Clock
from ppdist.axes.space import Extent, Space, parse_crs
from ppdist.axes.steps import Steps
from ppdist.core.jit import Array
from ppdist.errors import require_choice
from ppdist.model.families.family import Family
from ppdist.model.families.registry import family_class, joined
from ppdist.model.formula.evaluation import learned_from_json, learned_to_json
from ppdist.model.formula.parsing import parse_formula
from ppdist.model.frozen import FrozenModel
from ppdist.model.kernels.profiles import PROFILES
from ppdist.model.kernels.space_time import TIME_KERNELS, SpaceTimeKernel
from ppdist.model.kernels.spatial import Kernel
from ppdist.model.loading import Loading
from ppdist.model.noise import Noise, NoiseTerms
from ppdist.model.process import PROCESSES, Process
from ppdist.model.terms.design import Design
from ppdist.model.terms.group_effects import GroupEffect
from ppdist.model.terms.registry import TERM_KINDS
from ppdist.model.variation import Variation
from ppdist.model.variation.adaptive_knots import AdaptiveKnots
from ppdist.model.variation.dynamic import Dynamic
from ppdist.model.variation.evolution import Evolution
from ppdist.model.variation.factors import Factors
from ppdist.model.variation.local_covariance import LocalCovariance
from ppdist.model.variation.space_time import SpaceTime

Record = dict[str, Any]
_Stored = Mapping[str, Any]


def encode_model(model: FrozenModel) -> Record:
    """All of the model but its knots' coordinates, which are stored as an array."""
    record: Record = {
        "outcomes": [
            _encode_design(design) | {"family": encode_family(model.family.of_outcome(j))}
            for j, design in enumerate(model.designs)
        ],
        "loading": _encode_loading(model.loading),
        "process": _encode_process(model.process),
        "kernel": encode_kernel(model.kernel),
        "knot_regions": list(model.knot_regions),
        "knot_times": list(model.knot_times),
        "variation": encode_variation(model.variation),
        "priors": model.priors,
        "crs": None if model.space.crs is None else model.space.crs.to_wkt(),
        "coords": list(model.coords),
        "extent": {"centre": list(model.extent.centre), "radius": model.extent.radius},
    }
    if model.nodata:
        record["nodata"] = model.nodata
    if model.noise.is_unequal:
        record["noise"] = _encode_noise(model.noise)
    return record


def decode_model(record: _Stored, knots: Array) -> FrozenModel:
    """The inverse of `encode_model`, given the (2, m) coordinates of the knots."""
    designs = tuple(_decode_design(outcome) for outcome in record["outcomes"])
    families = [_decode_family(outcome["family"], designs) for outcome in record["outcomes"]]
    variation = _decode_variation(record["variation"])
    return FrozenModel(
        designs=designs,
        loading=variation.loading_for(_decode_loading(record["loading"])),
        process=_decode_process(record["process"]),
        kernel=_decode_kernel(record["kernel"]),
        family=joined(families),
        priors=record["priors"],
        space=Space(parse_crs(record["crs"])),
        coords=tuple(record["coords"]),
        knots=np.ascontiguousarray(knots),
        extent=Extent(centre=tuple(record["extent"]["centre"]), radius=record["extent"]["radius"]),
        knot_regions=tuple(record["knot_regions"]),
        knot_times=tuple(record["knot_times"]),
        variation=variation,
        nodata=record.get("nodata", {}),
        noise=_decode_noise(record["noise"]) if "noise" in record else Noise(),
    )


def _encode_process(process: Process) -> Record:
    further = {"time_scale": process.time_scale, "most_sites": process.most_sites}
    record = {"name": process.name, "neighbours": process.neighbours, "taper": process.taper}
    return record | {key: value for key, value in further.items() if value is not None}


def _decode_process(record: _Stored) -> Process:
    require_choice("process", record["name"], PROCESSES)
    return Process(
        name=record["name"],
        neighbours=record["neighbours"],
        taper=record["taper"],
        time_scale=record.get("time_scale"),
        most_sites=record.get("most_sites"),
    )


def encode_family(family: Family) -> Record:
    """A family's options are stored under their public names. Format 1 has three of them in every family."""
    options = {"trials": 1, "baseline": None, "separate": False} | family.arguments
    record = {"name": family.name, "link": family.link, **options, "classes": list(family.classes)}
    return record | {key: value for key, value in (("form", family.form), ("learned", family.learned)) if value}


def _decode_family(record: _Stored, designs: Sequence[Design]) -> Family:
    chosen = family_class(record["name"])
    require_choice("link", record["link"], chosen.links)
    family = chosen.from_options(record["link"], record)
    form = record.get("form", "")
    require_choice("form of a family", form, ("", "latent", "truncated"))
    if form:
        family = family.in_latent_form() if form == "latent" else family.above_zero([each.formula for each in designs])
    return family.with_classes(record["classes"]).with_learned(record.get("learned", {}))


def _encode_noise(noise: Noise) -> Record:
    record: Record = {"weights": noise.weights, "error_sd": noise.error_sd, "typical_weight": noise.typical_weight}
    if terms := noise.terms:
        scaling = {"centres": terms.centres, "steps": terms.steps, "lows": terms.lows, "highs": terms.highs}
        record["terms"] = {"design": _encode_design(terms.design)} | {key: list(own) for key, own in scaling.items()}
    return record


def _decode_noise(record: _Stored) -> Noise:
    noise = Noise(record["weights"], record["error_sd"], typical_weight=record["typical_weight"])
    if "terms" not in record:
        return noise
    design = _decode_design(record["terms"]["design"])
    scaling = {key: tuple(record["terms"][key]) for key in ("centres", "steps", "lows", "highs")}
    return replace(noise, formula=design.formula, terms=NoiseTerms(design, **scaling))


def _encode_design(design: Design) -> Record:
    """The fixed effects' record lies in the design's own, and shares `learned` with the offsets."""
    fixed_effects, *other_terms = (term.record() for term in design.terms)
    record = {
        "formula": design.formula.text,
        "levels": design.levels,
        "ranges": design.ranges,
        "learned": fixed_effects["learned"] | learned_to_json(design.offset_learned),
        "coefficients": fixed_effects["coefficients"],
    }
    if other_terms:
        record["terms"] = other_terms
    if design.groups:
        record["groups"] = [effect.record() for effect in design.groups]
    return record


def _decode_design(record: _Stored) -> Design:
    formula = parse_formula(record["formula"])
    # A transform's key starts with the text of the factor or offset that it is in.
    offset_learned = {key: state for key, state in record["learned"].items() if key.startswith(tuple(formula.offsets))}
    fixed_effects = {
        "learned": {key: state for key, state in record["learned"].items() if key not in offset_learned},
        "coefficients": record["coefficients"],
    }
    term_records = [fixed_effects, *record.get("terms", [])]
    terms = tuple(
        TERM_KINDS[written.kind].restore(written, record["levels"], term_record)
        for written, term_record in zip(formula.written_terms, term_records, strict=True)
    )
    return Design(
        formula=formula,
        levels=record["levels"],
        ranges=record["ranges"],
        terms=terms,
        offset_learned=learned_from_json(offset_learned),
        groups=tuple(
            GroupEffect.restore(written, record["levels"], group_record)
            for written, group_record in zip(formula.groups, record.get("groups", []), strict=True)
        ),
    )


def _encode_loading(loading: Loading) -> Record:
    return {
        "varying": list(loading.varying),
        "independent": loading.independent,
        "full_nugget": loading.full_nugget,
        "spatial": loading.spatial,
        "outcomes": list(loading.outcomes),
        "coefficients": [list(names) for names in loading.coefficients],
        "classes": list(loading.classes),
        "mean_squares": list(loading.mean_squares),
    }


def _decode_loading(record: _Stored) -> Loading:
    return Loading(
        varying=tuple(record["varying"]),
        independent=record["independent"],
        full_nugget=record["full_nugget"],
        spatial=record["spatial"],
        outcomes=tuple(record["outcomes"]),
        coefficients=tuple(tuple(names) for names in record["coefficients"]),
        classes=tuple(record["classes"]),
        mean_squares=tuple(record["mean_squares"]),
    )


def encode_kernel(kernel: Kernel) -> Record:
    record = {
        "name": kernel.name,
        "smoothness": kernel.smoothness,
        "anisotropic": kernel.anisotropic,
        "region_column": kernel.region_column,
        "two_ranges": kernel.two_ranges,
        "regions": list(kernel.regions),
        "plane": [list(axis) for axis in kernel.plane],
    }
    if isinstance(kernel, SpaceTimeKernel):
        return record | {"in_time": kernel.in_time, "power": kernel.power}
    return record


def _decode_kernel(record: _Stored) -> Kernel:
    require_choice("kernel", record["name"], PROFILES)
    kernel = Kernel(
        name=record["name"],
        smoothness=record["smoothness"],
        anisotropic=record["anisotropic"],
        region_column=record["region_column"],
        two_ranges=record["two_ranges"],
        regions=tuple(record["regions"]),
        plane=tuple(tuple(axis) for axis in record["plane"]),
    )
    if "in_time" not in record:
        return kernel
    require_choice("time kernel", record["in_time"], TIME_KERNELS)
    return SpaceTimeKernel(**vars(kernel), in_time=record["in_time"], power=record["power"])


def encode_variation(variation: Variation) -> Record:
    """Format 1 has the keys of every kind, and leaves those of the other kinds empty."""
    evolution = variation.evolution
    adaptive = variation.adaptive
    return {
        "clock": variation.clock and _encode_clock(variation.clock),
        "evolution": {
            "names": list(evolution.names),
            "directions": [list(direction) for direction in evolution.directions],
            "mean_squares": list(evolution.mean_squares),
        },
        "adaptive": adaptive and {"intensity": adaptive.intensity, "freeze": adaptive.freeze, "area": adaptive.area},
        "local_covariance": variation.local_covariance,
        **({"factors": variation.factors} if variation.factors else {}),
    }


def _decode_variation(record: _Stored) -> Variation:
    if record["clock"] is not None:
        clock = _decode_clock(record["clock"])
        return Dynamic(clock, _decode_evolution(record["evolution"])) if clock.dynamic else SpaceTime(clock)
    adaptive = record["adaptive"]
    if adaptive is not None:
        return AdaptiveKnots(intensity=adaptive["intensity"], freeze=adaptive["freeze"], area=adaptive["area"])
    if "factors" in record:
        return Factors(record["factors"])
    return LocalCovariance() if record["local_covariance"] else Variation()


def _decode_evolution(record: _Stored) -> Evolution:
    return Evolution(
        names=tuple(record["names"]),
        directions=tuple(tuple(direction) for direction in record["directions"]),
        mean_squares=tuple(record["mean_squares"]),
    )


def _encode_clock(clock: Clock) -> Record:
    return {
        "column": clock.column,
        "dynamic": clock.dynamic,
        "steps": clock.steps and _encode_steps(clock.steps),
        "dated": clock.dated,
        "span": list(clock.span),
        "seen": list(clock.seen),
    }


def _decode_clock(record: _Stored) -> Clock:
    return Clock(
        column=record["column"],
        dynamic=record["dynamic"],
        steps=record["steps"] and _decode_steps(record["steps"]),
        dated=record["dated"],
        span=tuple(record["span"]),
        seen=tuple(record["seen"]),
    )


def _encode_steps(steps: Steps) -> Record:
    return {"unit": steps.unit, "size": steps.size, "origin": steps.origin, "count": steps.count, "slack": steps.slack}


def _decode_steps(record: _Stored) -> Steps:
    return Steps(
        unit=record["unit"], size=record["size"], origin=record["origin"], count=record["count"], slack=record["slack"]
    )
