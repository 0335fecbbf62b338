"""Dataclasses whose fields are the declarations of options, as those of `Model` are."""

import dataclasses
import inspect
import textwrap
import types
import typing
from typing import Any, TypeVar

from ppdist.options import kinds
from ppdist.options.declaration import Option, Topic

_Class = TypeVar("_Class", bound=type)
_PLAIN_KINDS = {str: kinds.TEXT, int: kinds.WHOLE_NUMBER, float: kinds.NUMBER, bool: kinds.SWITCH}
_DOCSTRING_WIDTH = 110


def option(help: str, topic: Topic, *, default: Any = dataclasses.MISSING, **declaration: Any) -> Any:
    """Declare a field as an option. The keywords are the fields of `Option`.

    The name comes from the field. So does the `kind`, if the type is str, int, float or bool, with or without None.
    """
    return dataclasses.field(default=default, metadata={"help": help, "topic": topic, **declaration})


@typing.dataclass_transform(eq_default=False, field_specifiers=(option,))
def made_of_options(cls: _Class) -> _Class:
    """Make a dataclass of a class whose fields are `option`s, and list those in its docstring, before the examples."""
    dataclasses.dataclass(cls, eq=False, repr=False)
    description, heading, examples = inspect.cleandoc(cls.__doc__ or "").partition("Examples\n--------")
    entries = "\n".join(_docstring_entry(declared) for declared in options_of(cls))
    cls.__doc__ = f"{description.rstrip()}\n\nParameters\n----------\n{entries}\n\n{heading}{examples}"
    return cls


def options_of(cls: type) -> tuple[Option, ...]:
    """The options of a class that is `made_of_options`, in the order of its signature."""
    return tuple(_declared_by(field) for field in dataclasses.fields(cls))


def _declared_by(field: dataclasses.Field[Any]) -> Option:
    declaration = dict(field.metadata)
    if "kind" not in declaration:
        declaration["kind"] = _plain_kind(field)
    if field.default is dataclasses.MISSING:
        return Option(field.name, required=True, **declaration)
    return Option(field.name, default=field.default, **declaration)


def _plain_kind(field: dataclasses.Field[Any]) -> kinds.Kind:
    for plain_type, kind in _PLAIN_KINDS.items():
        if field.type in (plain_type, plain_type | types.NoneType):
            return kind
    raise TypeError(f"The option {field.name!r} has the type {field.type}, so it must declare its kind.")


def _docstring_entry(declared: Option) -> str:
    text = textwrap.fill(f"{declared.help} {declared.details}", _DOCSTRING_WIDTH, break_on_hyphens=False)
    return f"{declared.name}\n{textwrap.indent(text, '    ')}"
