"""What a program can rely on, as plain data: flags, exit statuses, the Python API and JSON keys."""

import dataclasses
import inspect

import click

import dmac
from dmac.cli import dmac as root


def commands(group=root, prefix=""):
    found = {}
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            found |= commands(command, f"{name} ")
            continue
        arguments = [each for each in command.params if isinstance(each, click.Argument)]
        options = [each for each in command.params if isinstance(each, click.Option)]
        found[prefix + name] = {
            "arguments": [each.nargs for each in arguments],
            "required": [each.opts[0] for each in command.params if each.required],
            "options": {flag: _option(each) for each in options for flag in each.opts},
        }
    return found


def _option(option):
    default = option.default
    return {
        "type": option.type.name.removesuffix(" range"),
        "choices": list(getattr(option.type, "choices", ())),
        "default": default if isinstance(default, str | int | float) else None,
    }


def python_api():
    """Each public name's members. A method maps to its parameters: name, kind and default."""
    found = {}
    for name in dmac.__all__:
        kind = getattr(dmac, name)
        members = {field.name: None for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
        for key in vars(kind):
            if key == "__init__" or not key.startswith("_"):
                member = getattr(kind, key)
                is_method = inspect.isfunction(member) or inspect.ismethod(member)
                members[key] = _parameters(member) if is_method else None
        found[name] = members
    return found


def _parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in parameters
    ]


def exit_statuses():
    return {status.name: int(status) for status in dmac.ExitStatus}


def shape(value):
    """JSON with each value replaced by its kind, and each list by its first item."""
    if isinstance(value, dict):
        return {key: shape(item) for key, item in value.items()}
    if isinstance(value, list):
        return [shape(item) for item in value[:1]]
    return {bool: "boolean", int: "number", float: "number", str: "text"}.get(type(value))
