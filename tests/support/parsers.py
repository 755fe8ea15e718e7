"""What a program's command line offers, found through its `main` alone. The released code runs this file too."""

import argparse
from unittest import mock


class _CaughtError(Exception):
    pass


def _catch(parser, *_, **__):
    raise _CaughtError(parser)


def _arguments(parser):
    """Each flag by its spelling, and each positional argument by its place."""
    positionals = (action for action in parser._actions if not action.option_strings)
    names = {f"#{place}": action for place, action in enumerate(positionals, start=1)}
    for name, action in (names | parser._option_string_actions).items():
        if name not in ("-h", "--help"):
            yield name, action


def _commands(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                yield from _commands(child)
            return
    for name, action in _arguments(parser):
        count = "1" if action.nargs is None else str(action.nargs)
        choices = ",".join(map(str, action.choices or ["any"]))
        yield [parser.prog, name, count, "required" if action.required else "optional", choices]


def command_line(main):
    """Rows of command, argument, number of values, `required` or `optional`, and choices."""
    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", _catch):
        try:
            main(["--help"])
        except _CaughtError as caught:
            return list(_commands(caught.args[0]))
    raise AssertionError("the program did not parse its words")
