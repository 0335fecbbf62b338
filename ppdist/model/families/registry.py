"""Finding a family by the name that a user or a store gives."""

import importlib
import re
from collections.abc import Mapping
from typing import Any

from ppdist.errors import InputError, listing, require_choice
from ppdist.model.families.family import Family
from ppdist.model.families.names import FAMILY_CLASSES


def family_class(name: str) -> type[Family]:
    require_choice("family", name, FAMILY_CLASSES)
    module = importlib.import_module(f"ppdist.model.families.{name}")
    found: type[Family] = getattr(module, FAMILY_CLASSES[name])
    return found


def all_families() -> list[type[Family]]:
    return [family_class(name) for name in FAMILY_CLASSES]


def choose_family(name: str, link: str | None, options: Mapping[str, Any]) -> Family:
    """Check a user's arguments, and make the family. `options` holds those that only some families take."""
    if isinstance(name, str):
        name = re.sub(r"[- ]", "_", name.lower())
        if owners := [family.name for family in all_families() if name in family.links]:
            raise InputError(f"{name!r} is a link, not a family. Use `family={owners[0]!r}` with `link={name!r}`.")
    chosen = family_class(name)
    if link is not None and link not in chosen.links:
        raise InputError(f"The family {name!r} has no link {link!r}. Choose from {listing(chosen.links)}.")
    for option, value in options.items():
        if value is not None and value is not False and option not in chosen.options:
            owners = [family.name for family in all_families() if option in family.options]
            raise InputError(f"The family {name!r} takes no `{option}=`. That goes with {listing(owners)}.")
    return chosen.from_options(link or chosen.links[0], options)
