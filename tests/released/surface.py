"""The public surface as data. `python tests/released/surface.py` prints it, to record a release."""

import argparse
import dataclasses
import importlib
import inspect
import json

import jaxtrack


def _parameters(function):
    """Each parameter as `name`, `name=default`, `*name` or `**name`, with `*` before keyword-only ones."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    words = []
    for p in parameters:
        if p.kind == p.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        plain = isinstance(p.default, bool | int | float | str | None)
        default = "" if p.default is p.empty else f"={p.default!r}" if plain else "=..."
        words.append({p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "") + p.name + default)
    return words


def _members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxtrack")]
    names = {*fields, *(name for base in ours for name in vars(base))}
    return sorted(name for name in names if not name.startswith("_"))


def surface():
    """Every public name, member, key of a table and flag, with its parameters if it has any."""
    found = {f"jaxtrack.{name}": None for name in jaxtrack.__all__}
    for package in jaxtrack.__all__:
        if not inspect.ismodule(module := getattr(jaxtrack, package)):
            continue
        for name in module.__all__:
            value, path = getattr(module, name), f"{package}.{name}"
            found[path] = _parameters(value) if callable(value) else None
            if inspect.isclass(value):
                for member in _members(value):
                    method = getattr(value, member, None)
                    found[f"{path}.{member}"] = _parameters(method) if inspect.isroutine(method) else None
            elif isinstance(value, dict):
                found |= {f"{path}[{key}]": None for key in value}
    for command in importlib.import_module("jaxtrack.cli._main")._COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f"jaxtrack.cli._{command}").add_arguments(parser)
        found |= {f"jaxtrack {command} {flag}": None for flag in parser._option_string_actions}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(words)}" for name, words in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
