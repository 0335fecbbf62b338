"""Finding a family by the name that a user or a store gives."""

import importlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ppdist.errors import InputError, listing, require_choice
from ppdist.model.families.family import Family
from ppdist.model.families.mixed import Mixed
from ppdist.model.families.names import FAMILY_CLASSES


def family_class(name: str) -> type[Family]:
    require_choice("family", name, FAMILY_CLASSES)
    module = importlib.import_module(f"ppdist.model.families.{name}")
    found: type[Family] = getattr(module, FAMILY_CLASSES[name])
    return found


def all_families() -> list[type[Family]]:
    return [family_class(name) for name in FAMILY_CLASSES]


def choose_family(names: Any, link: str | None, options: Mapping[str, Any], outcomes: int = 1) -> Family:
    """Check a user's arguments, and make the family. `options` holds those that only some families take.

    There is one name for all outcomes, or a list with one for each. The link and the options then go to those of the
    families that take them.
    """
    listed = (
        names.split(",") if isinstance(names, str) else names if isinstance(names, list | tuple) and names else [names]
    )
    classes = [_class_named(name) for name in listed]
    subject = f"The family {classes[0].name!r}" if len(set(classes)) == 1 else "Each of these families"
    links = [each for chosen in classes for each in chosen.links]
    if link is not None and link not in links:
        raise InputError(f"{subject} has no link {link!r}. Choose from {listing(dict.fromkeys(links))}.")
    for option, value in options.items():
        if value is not None and value is not False and not any(option in chosen.options for chosen in classes):
            owners = [family.name for family in all_families() if option in family.options]
            raise InputError(f"{subject} takes no `{option}=`. That goes with {listing(owners)}.")
    families = [chosen.from_options(link if link in chosen.links else chosen.links[0], options) for chosen in classes]
    if len(families) not in (1, outcomes):
        raise InputError(
            f"There are {len(families)} families for {outcomes} formulas. Give one for each, or one for all."
        )
    return joined(families * (outcomes // len(families)))


def joined(families: Sequence[Family]) -> Family:
    """The family of a model whose outcomes have these, one each."""
    is_shared = len(set(families)) == 1 and not (len(families) > 1 and families[0].learns_from_response)
    return families[0] if is_shared else Mixed.of(families)


def _class_named(name: Any) -> type[Family]:
    if isinstance(name, str):
        name = re.sub(r"[- ]", "_", name.strip().lower())
        if owners := [family.name for family in all_families() if name in family.links]:
            raise InputError(f"{name!r} is a link, not a family. Use `family={owners[0]!r}` with `link={name!r}`.")
    return family_class(name)
