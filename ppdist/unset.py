"""Defaults that can be told from the same word given by a user, so that `auto` knows what is left to choose."""


class Unset(str):
    """An option's default. It is equal to the plain word in every other way."""

    __slots__ = ()


def is_set(value: object) -> bool:
    """Whether a user has chosen this value of an option. A switch that is off counts as left open."""
    return not (value is None or value is False or isinstance(value, Unset))
