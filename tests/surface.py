"""The command's flags."""

from functools import cache

from nipype_dlm.cli.parser import build_parser


@cache
def _subcommands():
    (commands,) = [a for a in build_parser()._actions if isinstance(a.choices, dict)]
    return commands.choices


def offered_flags(command):
    return set(_subcommands()[command]._option_string_actions)
