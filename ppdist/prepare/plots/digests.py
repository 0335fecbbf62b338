"""The digests by which a posterior store knows its plots and its model.

A fit resumes only in a store whose digests are the same, so each value here is part of the stored format.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ppdist.axes.space import crs_identity
from ppdist.io.files.fingerprint import digest, settings
from ppdist.io.stores.model_codec import encode_family, encode_kernel, encode_variation
from ppdist.io.stores.posterior_layout import plots_digest
from ppdist.model.frozen import FrozenModel
from ppdist.model.parts import Parts
from ppdist.model.training_data import PlotColumns
from ppdist.prepare.plots.knot_choice import Knots


def input_digests(
    chosen: Parts, model: FrozenModel, given_priors: Mapping[str, str], knots: Knots, columns: PlotColumns
) -> dict[str, Any]:
    """A digest or a plain value for each input, under the name by which a message says that it differs.

    Numbers that are computed from the plots, such as default priors and the places of a design's knots, are left out,
    so that their rounding cannot change a digest. Most parts therefore enter as the user has `chosen` them.
    """
    formulas = [
        (formula.outcome, formula.transform, formula.terms, list(formula.offsets)) for formula in chosen.formulas
    ]
    kernel = replace(chosen.kernel, regions=model.kernel.regions)
    records = settings({"kernel": encode_kernel(kernel), **encode_variation(chosen.variation)})
    loading = model.loading
    families = [digest(settings(encode_family(model.family.of_outcome(j)))) for j in range(len(formulas))]
    inputs = {
        "plots": plots_digest(columns),
        "formula": digest(formulas),
        "process": chosen.process.name,
        "neighbours": chosen.process.neighbours,
        "taper": chosen.process.taper,
        **{name: digest(record) for name, record in records.items()},
        "loading": digest(loading.varying, loading.independent, loading.full_nugget),
        "family": digest(families) if len(set(families)) > 1 else families[0],
        "priors": digest({name: "".join(text.split()) for name, text in given_priors.items()}),
        "knots": digest(knots.given, knots.times),
        "crs": digest(crs_identity(model.space.crs)),
    }
    if model.nodata:
        inputs["nodata"] = digest(model.nodata)
    if (noise := chosen.noise).is_unequal:
        inputs["noise"] = digest(noise.weights, noise.error_sd, [formula.terms for formula in noise.formulas])
    return inputs
