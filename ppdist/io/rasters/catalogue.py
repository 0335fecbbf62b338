"""Which band of a user's rasters each covariate is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ppdist.errors import InputError, listing, warn
from ppdist.io.rasters.layers import Band
from ppdist.io.rasters.sources import Source, sources_of
from ppdist.io.tables.header import folded


@dataclass(frozen=True)
class Catalogue:
    """All the bands that a user gave, to be looked up by the name of a covariate."""

    sources: list[Source]
    wanted: Sequence[str] = ()  # the names of all covariates that will be looked up

    @classmethod
    def of(cls, rasters: Any, wanted: Sequence[str] = ()) -> "Catalogue":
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
        return [band for source in self.sources if source.name is None for band in source.bands]

    def names(self, covariate: str) -> bool:
        """Whether a raster was given with this very name, as in NAME=FILE."""
        return any(source.name == covariate for source in self.sources)

    def find(self, covariate: str) -> Band | None:
        """Look by NAME= first, then by band description, then by file name. The spelling matters only if it decides."""
        sources = [each for each in self.sources if each.name == covariate]
        sources = sources or [each for each in self.sources if each.name and folded(each.name) == folded(covariate)]
        named = [band for source in sources for band in source.bands]
        if len(named) == 1:
            return named[0]
        found = self._matching(named or self._unnamed, covariate)
        if found and not named:
            # Nobody chose a folder's files, so nothing says that a description outranks a file's name there.
            found += self._rivals(found, covariate, in_folder=True)
        if len(found) > 1 or len(sources) > 1 or (named and not found):
            raise InputError(
                f"The covariate {covariate!r} could come from any of {listing(band.label for band in named or found)}. "
                f"Give just one, as {covariate}=FILE, or as {covariate}=FILE#2 for a second band."
            )
        return found[0] if found else None

    def _matching(self, bands: list[Band], covariate: str) -> list[Band]:
        descriptions = [None if self._has_stale_description(band) else band.description for band in bands]
        for spelling in (str, folded):
            for names in (descriptions, [band.source_name for band in bands]):
                pairs = zip(bands, names, strict=True)
                if found := [band for band, name in pairs if spelling(name or "") == spelling(covariate)]:
                    return found
        return []

    def _rivals(self, found: Sequence[Band], covariate: str, *, in_folder: bool) -> list[Band]:
        """The bands, other than those `found`, whose file is named for the covariate."""
        sources = (source for source in self.sources if source.name is None and source.in_folder == in_folder)
        others = (band for source in sources for band in source.bands if id(band) not in map(id, found))
        return [band for band in others if band.source_name and folded(band.source_name) == folded(covariate)]

    def _has_stale_description(self, band: Band) -> bool:
        """Whether a file is named for one covariate and described as another, as when slope is derived from elev."""
        names = {folded(name) for name in (band.source_name, band.description) if name}
        return len(names & {*map(folded, self.wanted)}) == 2

    def require(self, covariate: str, purpose: str | None) -> Band:
        """Find a band, or raise. `purpose` says in the message what the name is for, if it is no covariate."""
        if (band := self.find(covariate)) is not None:
            return band
        sought = f"{covariate!r} {purpose}" if purpose else f"the covariate {covariate!r}"
        if not self.sources:
            raise InputError(f"No raster was given, and one is needed for {sought}.")
        sources = self.sources
        offered = listing(
            each.name or b.description or b.source_name or b.label for each in sources for b in each.bands
        )
        raise InputError(
            f"No raster band matches {sought}. The bands are {offered}. "
            f"Name the right one, as in {covariate}=FILE, or {covariate}=FILE#2 for a second band."
        )

    def warn_of_unused(self, used: Sequence[Band]) -> None:
        """Warn of each raster that the user chose and that gives no covariate, and say if another took its place."""
        idle = (each for each in self.sources if not (each.in_folder or {*map(id, used)} & {*map(id, each.bands)}))
        if not (labels := [source.bands[0].label for source in idle]):
            return
        message = f"No covariate comes from {listing(labels)}, so that is not used."
        for band in used:
            for rival in self._rivals(used, band.description or "", in_folder=False):
                message += (
                    f" {band.description!r} comes from {band.label}, whose band is described so. If that description "
                    f"is stale, give {band.description}={rival.label}."
                )
        warn(message)
