"""The layout of `--help`, which lists a command's options by topic."""

from typing import Any

from typer.core import TyperCommand

from ppdist.options.declaration import Topic

# A list this short is easier to read without headings. It is a round number.
_MOST_UNGROUPED = 10


class GroupedHelp(TyperCommand):
    """A command whose plain help has a section for each topic. Typer itself groups options only in Rich's boxes."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for heading, rows in self.sections(ctx).items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)

    def sections(self, ctx: Any) -> dict[str, list[tuple[str, str]]]:
        """The label and the description of each parameter, by the heading that it stands under."""
        parameters: list[Any] = self.get_params(ctx)
        headings = ["Arguments", "Options", *(topic.value for topic in Topic)]
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in headings}
        for parameter in parameters:
            label, description = parameter.get_help_record(ctx)
            if parameter.param_type_name == "argument":
                heading = "Arguments"
                label = parameter.metavar  # Typer's label adds the Python type
            elif len(parameters) <= _MOST_UNGROUPED:
                heading = "Options"
            else:
                heading = getattr(parameter, "rich_help_panel", None) or Topic.OTHER.value  # --help has no topic
            sections[heading].append((label, description))
        return sections
