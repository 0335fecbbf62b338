"""Making a Typer command from the declarations of its options."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from ppdist.cli.terminal import terminal
from ppdist.cli.wording import with_flags
from ppdist.options.declaration import Option
from ppdist.unset import Unset

Command = Callable[..., None]


def command(
    *options: Option, loads: str, wording: Callable[[str, Sequence[Option]], str] = with_flags
) -> Callable[[Command], Command]:
    """Give a function these options on the command line. It is called with their parsed values, by their Python names.

    `loads` is the module that does the command's work. It is imported only when the command runs, for a quick `--help`.
    `wording` rewrites the options that errors and warnings name.
    """

    def decorate(function: Command) -> Command:
        def run(context: typer.Context, **words: Any) -> None:
            for option in options:  # the parser has made a plain word of such a default
                source = context.get_parameter_source(option.name)
                if isinstance(option.default, Unset) and source is not None and source.name == "DEFAULT":
                    words[option.name] = None
            with terminal(loads, lambda message: wording(message, options)):
                function(**{option.name: _parsed(option, words[option.name]) for option in options})

        # Typer reads a command's options from its signature and annotations.
        parameters = [inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)]
        parameters += [_parameter(option, with_flags(option.help, options)) for option in options]
        functools.update_wrapper(run, function)
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _parameter(option: Option, help_text: str) -> inspect.Parameter:
    """The parameter that a function written for Typer would have for this option."""
    if option.positional:
        declaration = typer.Argument(metavar=option.metavar, help=help_text)
    else:
        topic = option.topic.value
        declaration = typer.Option(option.flag, metavar=option.metavar, help=help_text, rich_help_panel=topic)
    word_type: Any = list[str] if option.kind.repeatable else option.kind.word_type
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if option.required else option.default,
        annotation=Annotated[word_type, declaration],
    )


def _parsed(option: Option, words: Any) -> Any:
    """The Python argument for what Typer read: a word, a list of words, or the default."""
    if words is None or words == []:
        return option.default
    return words if option.kind.parse is None else option.kind.parse(words)
