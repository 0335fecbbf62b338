"""Finding each covariate's band among a user's rasters."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from ppdist.errors import InputError, listing, warn
from ppdist.io.rasters.layers import Band
from ppdist.io.rasters.sources import Source, sources_of
from ppdist.io.tables.header import normalised_name


@dataclass(frozen=True)
class Catalogue:
    """All the bands that a user gave, to be looked up by the name of a covariate."""

    sources: list[Source]
    wanted: Sequence[str] = ()  # the names of all covariates that will be looked up

    @classmethod
    def of(cls, rasters: Any, wanted: Sequence[str] = ()) -> "Catalogue":
        """Open a user's rasters, and warn of any band whose file name and description mean different covariates."""
        catalogue = cls([source for source in sources_of(rasters, wanted) if source.bands], wanted)
        for band in filter(catalogue._has_stale_description, catalogue._unnamed):
            warn(
                f"{band.label} is named for {band.source_name!r}, but its band is described as {band.description!r}. "
                f"It is taken to be {band.source_name!r}. To say which it is, give it as NAME={band.label}."
            )
        return catalogue

    @property
    def bands(self) -> list[Band]:
        """All bands, in the order in which they were given."""
        return [band for source in self.sources for band in source.bands]

    @property
    def _unnamed(self) -> list[Band]:
        """The bands of the sources that were given without NAME=."""
        return [band for source in self.sources if source.name is None for band in source.bands]

    def covariate_names(self) -> list[str]:
        """A name for every band, by which `find` finds it."""
        names = []
        for source in self.sources:
            if len(source.bands) == 1:
                (band,) = source.bands
                names.append(source.name or band.source_name or band.description or _numbered(source, 0))
            else:
                variables = [band.source_name for band in source.bands]  # which differ in an xarray Dataset
                for k, band in enumerate(source.bands):
                    own = band.source_name if variables.count(band.source_name) == 1 else None
                    names.append((None if source.name else own or band.description) or _numbered(source, k))
        return list(dict.fromkeys(names))

    def names(self, covariate: str) -> bool:
        """Whether a raster was given with this very name, as in NAME=FILE."""
        return any(source.name == covariate for source in self.sources)

    def find(self, covariate: str) -> Band | None:
        """Find a covariate's band by NAME=, or else by its description, or else by the name of its file.

        An exact spelling goes before a loose one. The result is None if no band matches, and several are refused.
        """
        sources = self._sources_named(covariate)
        named = [band for source in sources for band in source.bands]
        if len(named) == 1:
            return named[0]
        matching = self._matching(named or self._unnamed, covariate)
        if matching and not named:
            # Nobody chose a folder's files, so nothing says that a description outranks a file's name there.
            matching += self._rivals(matching, covariate, in_folder=True)
        if len(matching) > 1 or len(sources) > 1 or (named and not matching):
            labels = listing(band.label for band in named or matching)
            raise InputError(
                f"The covariate {covariate!r} could come from any of {labels}. "
                f"Give just one, as {covariate}=FILE, or as {covariate}=FILE#2 for a second band."
            )
        return matching[0] if matching else self._by_number(covariate)

    def _by_number(self, covariate: str) -> Band | None:
        """The band that a name such as `landsat_band4` stands for."""
        bands = ((source, k) for source in self.sources for k in range(len(source.bands)))
        wanted = normalised_name(covariate)
        return next((source.bands[k] for source, k in bands if normalised_name(_numbered(source, k)) == wanted), None)

    def _sources_named(self, covariate: str) -> list[Source]:
        """The sources whose NAME= is spelt exactly like the covariate, or else loosely."""
        exact = [source for source in self.sources if source.name == covariate]
        return exact or [
            source
            for source in self.sources
            if source.name and normalised_name(source.name) == normalised_name(covariate)
        ]

    def _matching(self, bands: list[Band], covariate: str) -> list[Band]:
        """The bands that match by the first rule that any does: exactly before loosely, description before file."""
        descriptions = [None if self._has_stale_description(band) else band.description for band in bands]
        for spelling in (str, normalised_name):
            for names in (descriptions, [band.source_name for band in bands]):
                pairs = zip(bands, names, strict=True)
                matching = [band for band, name in pairs if spelling(name or "") == spelling(covariate)]
                if matching:
                    return matching
        return []

    def _rivals(self, chosen: Sequence[Band], covariate: str, *, in_folder: bool) -> list[Band]:
        """The bands, other than those `chosen`, whose file is named for the covariate."""
        sources = (source for source in self.sources if source.name is None and source.in_folder == in_folder)
        others = (band for source in sources for band in source.bands if id(band) not in map(id, chosen))
        return [
            band
            for band in others
            if band.source_name and normalised_name(band.source_name) == normalised_name(covariate)
        ]

    def _has_stale_description(self, band: Band) -> bool:
        """Whether a file is named for one covariate and described as another, as when slope is derived from elev."""
        names = {normalised_name(name) for name in (band.source_name, band.description) if name}
        return len(names & {*map(normalised_name, self.wanted)}) == 2

    def require(self, covariate: str, purpose: str | None) -> Band:
        """Find a band, or raise. `purpose` says in the message what the name is for, if it is no covariate."""
        band = self.find(covariate)
        if band is not None:
            return band
        sought = f"{covariate!r} {purpose}" if purpose else f"the covariate {covariate!r}"
        if not self.sources:
            raise InputError(f"No raster was given, and one is needed for {sought}.")
        offered = listing(
            source.name or band.description or band.source_name or band.label
            for source in self.sources
            for band in source.bands
        )
        raise InputError(
            f"No raster band matches {sought}. The bands are {offered}. "
            f"Name the right one, as in {covariate}=FILE, or {covariate}=FILE#2 for a second band."
        )

    def warn_of_unused(self, used: Sequence[Band]) -> None:
        """Warn of each raster that the user chose and that gives no covariate, and say if another took its place."""
        used_ids = {id(band) for band in used}
        chosen = (source for source in self.sources if not source.in_folder)
        labels = [source.bands[0].label for source in chosen if used_ids.isdisjoint(map(id, source.bands))]
        if not labels:
            return
        message = f"No covariate comes from {listing(labels)}, so that is not used."
        for band in used:
            for rival in self._rivals(used, band.description or "", in_folder=False):
                message += (
                    f" {band.description!r} comes from {band.label}, whose band is described so. If that description "
                    f"is stale, give {band.description}={rival.label}."
                )
        warn(message)


def _numbered(source: Source, position: int) -> str:
    """A band's name from that of its raster and its own number there."""
    stem = source.name or PurePosixPath(re.sub(r"^band \d+ of | band \d+$", "", source.bands[position].label)).stem
    return f"{stem}_band{position + 1}"
