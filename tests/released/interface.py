"""The public interface as lines of text. `python -m tests.released.interface` prints them."""

import inspect

import typer

import ppdist
from ppdist.cli.commands import app
from ppdist.jobs import job_file


def arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"{name}: {each.name}{default}" + ("" if each.kind is each.KEYWORD_ONLY else f", in place {place}")


def python():
    for name in ppdist.__all__:
        value = getattr(ppdist, name)
        yield f"ppdist.{name}" + (f"({value.__base__.__name__})" if inspect.isclass(value) else "")
        if inspect.isfunction(value) or value is ppdist.Model:
            yield from arguments(f"ppdist.{name}", value)
    for kind in (ppdist.Posterior, ppdist.Validation, ppdist.Effects):
        members = {*vars(kind), *inspect.get_annotations(kind)}
        for name in sorted(each for each in members if not each.startswith("_")):
            yield f"ppdist.{kind.__name__}.{name}" + "()" * inspect.isfunction(vars(kind).get(name))


def commands():
    program = typer.main.get_command(app)
    for name, command in ({"itself": program} | program.commands).items():
        places = [each.name for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            flags = [f"argument {places.index(each.name)}"] if each.name in places else each.opts + each.secondary_opts
            default = "required" if each.required else f"= {each.default}"
            yield from (f"ppdist {name}: {flag} {default}" + ", repeatable" * each.multiple for flag in flags)


def job_files():
    sections = job_file._SECTIONS | {f"cluster {kind}": keys for kind, keys in job_file._CLUSTERS.items()}
    yield from (f'[cluster] type = "{kind}"' for kind in job_file._CLUSTERS)
    for section, keys in (sections | {"cluster.tls": job_file._TLS}).items():
        yield from (f"[{section}] {key.replace('!', ' required')}" for key in keys)


def lines():
    return [*python(), *commands(), *job_files()]


if __name__ == "__main__":
    print(*lines(), sep="\n")
