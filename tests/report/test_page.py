import base64
from html.parser import HTMLParser

import numpy as np
import pytest

import ppdist
from ppdist.assess.variogram import variograms
from ppdist.io.posterior import stored_fit
from tests.making import CRS, NORTH, WEST, command, make_counts, make_plots

TAG = "<script>alert(1)</script>"
LABELS = {"oak": "=1+1", "pine": "$\\frac$ <img src=x>", "birch": "_b&"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.text = ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    @property
    def pictures(self):
        assert not any(tag in ("script", "link", "a", "iframe") for tag, _ in self.tags)
        sources = [
            attributes["src"].removeprefix("data:image/png;base64,") for tag, attributes in self.tags if tag == "img"
        ]
        assert all(base64.b64decode(source).startswith(b"\x89PNG") for source in sources)
        return len(sources)


def test_a_report_holds_everything_itself(posterior, rasters, client, tmp_path):
    mapped = ppdist.predict_raster(posterior, rasters, resolution=100, draws=10, client=client)
    validation = ppdist.validate(posterior, make_plots(30, seed=3), draws=100, client=client)
    ppdist.write_report(posterior, path := tmp_path / "report.html", validation=validation, map=mapped)
    page = Page(path)
    assert page.pictures == 7 and f"typically off by {validation.scores['rmse'].iloc[0]:.3g}" in page.text
    ppdist.write_report(posterior, path, map=mapped.isel(x=slice(5, 30)).compute(scheduler="synchronous"))
    assert "has not been tested" in Page(path).text
    path.write_text("<p>Mine</p>")
    with pytest.raises(ppdist.InputError, match="already exists"):
        ppdist.write_report(posterior, path)


def test_users_text_stays_text(posterior, client, tmp_path):
    plots = make_counts(90).replace({"kind": LABELS}).rename(columns={"kind": TAG})
    model = ppdist.Model(f"`{TAG}` ~ 1", family="multinomial", process="none")
    fit = ppdist.fit(model, plots, crs=CRS, method="laplace", chains=1, draws=20, client=client).store
    area = "--bounds", f"{WEST},{NORTH - 500},{WEST + 500},{NORTH}", "--resolution", 100, "--draws", 10
    command("map", fit, *area, "--out", tmp_path / "map.tif")
    command("totals", fit, *area, "--out", tmp_path / "totals.csv")
    assert "all,'=1+1," in (tmp_path / "totals.csv").read_text()
    options = "--map", tmp_path / "map.tif", "--totals", tmp_path / "totals.csv", "--out", tmp_path / "report.html"
    command("report", fit, "--folds", 2, *options)
    page = Page(tmp_path / "report.html")
    assert page.pictures == 4 and "'=1+1" not in page.text
    assert all(f"as {label}" in page.text for label in LABELS.values()) and f"Report on {TAG}" in page.text
    assert "is of another fit" in command("report", posterior.store, *options, code=2)
    assert "made from another fit" in command("report", posterior.store, *options[:2], *options[4:], code=2)


def test_the_variogram_follows_the_fitted_curve(posterior):
    (found,) = variograms(stored_fit(posterior))
    curve = np.interp(found.distances, found.fitted[0], np.median(found.fitted[1], axis=0))
    assert found.semivariances[-1] > 1.5 * found.semivariances[0]
    np.testing.assert_allclose(curve, found.semivariances, rtol=0.5)
