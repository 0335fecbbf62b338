"""The files in which a command or a job leaves the effects of a fit."""

from dataclasses import dataclass

import pandas as pd

from ppdist.io.files.location import Location
from ppdist.io.files.results import effects_file, picture_file
from ppdist.io.tables.delimited import write_delimited
from ppdist.jobs.effects import Effects


@dataclass(frozen=True)
class EffectFiles:
    table: Location | None
    picture: Location | None

    @classmethod
    def of(cls, table: str | None, picture: str | None, *, overwrite: bool) -> "EffectFiles":
        """Check the destinations. A picture may replace another if the table replaces an earlier table of effects."""
        location = None if table is None else effects_file(table, overwrite=overwrite)
        is_repeat = location is not None and location.exists()
        return cls(location, None if picture is None else picture_file(picture, overwrite=overwrite or is_repeat))

    def write(self, found: Effects) -> None:
        """One table holds all three, and its column `kind` tells them apart."""
        from ppdist.drawing.style import image_bytes  # Matplotlib is slow to import

        if self.table is not None:
            tables = {
                "curve": found.curves,
                "importance": found.importance.rename(columns={"importance": "mean"}),
                "variance": found.variance.rename(columns={"share": "mean", "source": "covariate"}),
            }
            joined = pd.concat([table.assign(kind=kind) for kind, table in tables.items() if len(table)])
            write_delimited(joined[["kind", *joined.columns.drop("kind")]].reset_index(drop=True), self.table)
        if self.picture is not None:
            self.picture.write(image_bytes(found.plot(), self.picture.suffix))
