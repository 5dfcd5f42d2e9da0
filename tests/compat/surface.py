"""What programs can rely on in the version that runs this file. It writes that to surface.json."""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import unittest.mock
from pathlib import Path

import csacodes
import csacodes.cli
import csacodes.files
import csacodes.v1

#: Besides the public names of `csacodes` and `csacodes.files`. A release may lack some.
PATHS = [
    "csacodes.codes:Code",
    "csacodes.jobs.keywords:Keywords",
    "csacodes.clusters.process:Process",
    "csacodes.field.build:build",
    "csacodes.files:add_read_flags",
    "csacodes.files:read_options",
]
#: Callers get these from a method, so their constructors are not public.
MADE_BY_THE_LIBRARY = {"Array", "Job", "Process"}


def public_things():
    modules = (csacodes, csacodes.files)
    for path in [f"{each.__name__}:{name}" for each in modules for name in each.__all__]:
        yield path, pkgutil.resolve_name(path)
    for path in PATHS:
        with contextlib.suppress(ImportError, AttributeError):
            yield path, pkgutil.resolve_name(path)


def own_members(kind):
    """Its public members and operators, with those that it inherits within the package."""
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("csacodes"):
            yield from ((name, None) for name in inspect.get_annotations(base) if name[0] != "_")
            for name, member in vars(base).items():
                is_operator = name.endswith("__") and inspect.isfunction(member)
                if not name.startswith("_") or (is_operator and name != "__post_init__"):
                    yield name, getattr(member, "__func__", member)


def described(default):
    """A default, without what may change: a function's name, and the fields that are not set."""
    if inspect.isfunction(default):
        return "a function"
    if dataclasses.is_dataclass(default):
        return repr({name: value for name, value in vars(default).items() if value})
    return "nothing" if default in ((), "") else repr(default)


def parameters(function):
    """Facts of which each stays true for as long as the calls that it allows keep working."""
    found = inspect.signature(function).parameters.values()
    for place, each in enumerate(found):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"takes {each.kind.description} arguments"
        elif not each.name.startswith("_"):
            if each.kind != each.KEYWORD_ONLY:
                yield f"takes {each.name} at position {place}"
            if each.kind != each.POSITIONAL_ONLY:
                yield f"takes {each.name} by keyword"
            if each.default is each.empty:
                yield f"needs {each.name}"
            else:
                yield f"has {each.name}={described(each.default)}"


def python_facts(path, thing):
    yield f"{path} exists"
    if inspect.isfunction(thing):
        yield from (f"{path} {fact}" for fact in parameters(thing))
    elif inspect.isclass(thing):
        for base in thing.__mro__[1:]:
            if base.__module__ == "builtins" or base.__name__ in (*csacodes.__all__, "Code"):
                yield f"{path} is a {base.__name__}"
        for name, member in dict(own_members(thing)).items():
            if name == "__init__" and thing.__name__ in MADE_BY_THE_LIBRARY:
                continue
            is_operator = name.endswith("__") and name != "__init__"
            yield from python_facts(f"{path}.{name}", None if is_operator else member)
        if dataclasses.is_dataclass(thing):
            yield f"{path} is a dataclass"
    elif isinstance(thing, tuple | frozenset):
        yield from (f"{path} has {each!r}" for each in thing)


def parser_for(*arguments):
    """The parser that the command builds for these arguments, caught before it reads them."""

    def caught(parser, *_):
        raise StopIteration(parser)

    with unittest.mock.patch.object(argparse.ArgumentParser, "parse_args", caught):
        try:
            csacodes.cli.main(arguments)
        except StopIteration as stop:
            return stop.value


def commands_of(parser):
    [commands] = [each.choices for each in parser._actions if each.dest == "command"]
    return commands


def command_facts(command):
    parser = commands_of(parser_for(command))[command]
    for variable in re.findall(r"CSACODES_\w+", parser.format_help()):
        yield f"csacodes {command} reads {variable}"
    positional = [action for action in parser._actions if not action.option_strings]
    for place, action in enumerate(positional):
        yield f"csacodes {command} takes {action.nargs or 1} values at position {place}"
    for action in parser._actions:
        for flag in action.option_strings:
            yield f"csacodes {command} {flag} takes {'no value' if action.nargs == 0 else 'values'}"
            yield f"csacodes {command} {flag} defaults to {described(action.default)}"
            yield from (f"csacodes {command} {flag} takes {each}" for each in action.choices or ())
            if action.required:
                yield f"csacodes {command} needs {flag}"


def enum_facts(enums):
    for enum in enums:
        yield from (f"{enum.full_name}.{each.name} = {each.number}" for each in enum.values)


def message_facts(messages):
    for message in messages:
        yield f"{message.full_name} is in {message.file.name}"
        for field in message.fields:
            named = field.message_type or field.enum_type
            kind = named.full_name if named else f"type {field.type}"
            count = "repeated" if field.is_repeated else "single"
            choice = field.containing_oneof.name if field.containing_oneof else None
            yield f"{field.full_name} = {field.number}: {count} {kind}, in oneof {choice}"
        yield from enum_facts(message.enum_types)
        yield from message_facts(message.nested_types)


def protocol_facts():
    for module in pkgutil.iter_modules(csacodes.v1.__path__, "csacodes.v1."):
        yield f"{module.name} exists"
        if module.name.endswith("_pb2"):
            file = importlib.import_module(module.name).DESCRIPTOR
            yield from enum_facts(file.enum_types_by_name.values())
            yield from message_facts(file.message_types_by_name.values())
            for service in file.services_by_name.values():
                for rpc in service.methods:
                    request = "stream " * rpc.client_streaming + rpc.input_type.full_name
                    response = "stream " * rpc.server_streaming + rpc.output_type.full_name
                    yield f"rpc {rpc.full_name}({request}) returns ({response})"


def facts():
    for path, thing in public_things():
        yield from python_facts(path, thing)
    for command in commands_of(parser_for()):
        yield from command_facts(command)
    yield from protocol_facts()


def docstrings():
    """Those that have examples."""
    for path, thing in public_things():
        members = dict(own_members(thing)) if inspect.isclass(thing) else {}
        for name, each in {"": thing, **members}.items():
            if ">>>" in (each.__doc__ or ""):
                yield f"{path}.{name}".rstrip("."), inspect.cleandoc(each.__doc__)


if __name__ == "__main__":
    surface = {"facts": sorted(set(facts())), "docstrings": dict(docstrings())}
    Path("surface.json").write_text(json.dumps(surface))
