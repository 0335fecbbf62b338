"""A warning for an option that is given twice with different values, of which the parser keeps only the last."""

import copy
import sys
from typing import Any

from typer.core import TyperCommand

from ppdist.errors import printable


class CheckedCommand(TyperCommand):
    """A command that says which value it uses when an option has several."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = list(args)  # parsing empties the list
        rest = super().parse_args(ctx, args)
        options: list[Any] = [
            param for param in self.params if param.param_type_name == "option" and not param.multiple
        ]
        all_values = self._parse_as_repeatable(ctx, words, options)
        for option in options:
            values = all_values.get(option.name)
            if isinstance(values, list) and _differ(values, ctx.params[option.name]):
                print(f"Warning: {_message(option, values)}", file=sys.stderr)
        return rest

    def _parse_as_repeatable(self, ctx: Any, words: list[str], options: list[Any]) -> dict[str, Any]:
        """Parse the command line again as if these options could be repeated, to see all the values of each."""
        parser = self.make_parser(ctx)
        for option in options:
            repeatable = copy.copy(option)
            repeatable.multiple = True
            repeatable.add_to_parser(parser, ctx)
        values, _, _ = parser.parse_args(words)
        return values


def _differ(values: list[Any], used: Any) -> bool:
    """Whether the values differ in meaning. For an option that takes a number, 30 and 30.0 do not."""
    if isinstance(used, int | float):
        try:
            return any(float(value) != float(used) for value in values)
        except ValueError:
            return True
    return len(set(values)) > 1


def _message(option: Any, values: list[Any]) -> str:
    from ppdist.io.files.retries import redact

    name = option.opts[0]
    if option.secondary_opts:
        opposite = option.secondary_opts[0]
        return f"Both {name} and {opposite} are given. The last, {name if values[-1] else opposite}, is used."
    shown = [f"'{printable(redact(value))}'" for value in values]
    return f"{name} is given more than once, as {' and '.join(shown)}. The last, {shown[-1]}, is used."
