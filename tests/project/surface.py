"""The public names, arguments and flags of the package that is installed.

At a release: ``python tests/project/surface.py > tests/stored/surface-VERSION.json``.
"""

import argparse
import dataclasses
import inspect
import json

import dendropy_cir as dc
from dendropy_cir.cli.parser import make_parser

# Users get these from our functions, and never call their constructors.
RESULTS = {
    "AncestralStates", "Comparison", "Fit", "GeneComparison", "GeneRow", "HeterotachyTest",
    "Interval", "PartitionedModel", "Partitions", "Score", "SiteRates", "TreeRanking",
    "BranchSupport", "Dates", "Search",
}  # fmt: skip


def arguments(function):
    """For each argument, its place (``None`` if it goes by keyword alone) and its default."""
    listed = inspect.signature(function).parameters.values()
    return {
        each.name: [
            None if each.kind is each.KEYWORD_ONLY else place,
            "required" if each.default is each.empty else repr(each.default),
        ]
        for place, each in enumerate(listed)
    }


def names():
    found = {}
    for name in dc.__all__:
        thing = getattr(dc, name)
        is_class = inspect.isclass(thing)
        if is_class and issubclass(thing, Exception):
            found |= {f"{name} is a {base.__name__}": {} for base in thing.__mro__}
            continue
        found[name] = {} if name in RESULTS else arguments(thing)
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        for member in sorted({*dir(thing), *(field.name for field in fields)}) if is_class else ():
            value = getattr(thing, member, None)
            if not member.startswith("_"):
                found[f"{name}.{member}"] = arguments(value) if callable(value) else {}
    return found


def flags():
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {
            "takes": action.nargs,
            "default": action.default,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for command, parser in commands.choices.items()
        for flag, action in parser._option_string_actions.items()
    }


if __name__ == "__main__":
    lines = (
        f"{json.dumps(key)}: {json.dumps(value)}" for key, value in (names() | flags()).items()
    )
    print("{\n" + ",\n".join(lines) + "\n}")
