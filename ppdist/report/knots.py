"""A picture of a knot design."""

import io

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ppdist.io.files.location import Location
from ppdist.jobs.knot_study import KnotStudy
from ppdist.report.figures import draw_places


def draw_knots(study: KnotStudy, location: Location) -> None:
    """Write a picture of the knots over the plots, beside the variance that designs of each size miss."""
    figure = Figure(figsize=(12, 5.2), layout="constrained")
    places, curves = figure.subplots(1, 2)
    count = study.knots.shape[1]
    draw_places(places, study.plots, study.knots, study.geographic)
    places.ticklabel_format(useOffset=False)
    places.set_title(f"Design {study.design}")
    places.legend()
    for design, (counts, shares) in study.curves.items():
        curves.plot(counts, shares, ".-", label=design)
    curves.plot(count, study.missed, "o", color="black", fillstyle="none", markersize=11, label="this design")
    curves.set(title=f"At a range of {study.effective_range:.4g}", xlabel="Knots", xlim=0, ylim=0)
    curves.set(ylabel="Spatial variance that the knots miss, averaged over the plots")
    curves.yaxis.set_major_formatter(PercentFormatter(1))
    curves.legend()
    content = io.BytesIO()
    figure.savefig(content, format=location.suffix[1:], dpi=110)
    location.write(content.getvalue())
