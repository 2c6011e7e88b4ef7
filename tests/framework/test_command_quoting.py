"""The command that repeats a run is quoted for the shell of the system that made it."""

import re
import shlex
import sys

import numpy as np
import pytest

from hubloop.core.wording import shell_line
from hubloop.formats.commands import run_command

OVERRIDES = {"name": "R&D 5%", "controller.reserve": {"load": 0.1}}


def through_the_command_prompt(line):
    """What is left of a line for the program. It fails where the prompt would act on a character itself."""
    kept, is_quoted, characters = "", False, iter(line)
    for character in characters:
        assert character != "%" and (is_quoted or character not in "&|<>()")
        is_quoted ^= character == '"'
        kept += next(characters) if character == "^" and not is_quoted else character
    return kept


def windows_arguments(line):
    """By Microsoft's rules for the arguments of a C program, which Python's launcher follows."""
    words, is_quoted, at = [""], False, 0
    while at < len(line):
        if escapes := re.match(r'\\+(?=")', line[at:]):
            pairs, is_odd = divmod(escapes.end(), 2)
            words[-1], at = words[-1] + "\\" * pairs + '"' * is_odd, at + escapes.end() + is_odd
        elif is_quoted and line[at : at + 2] == '""':
            words[-1], at = words[-1] + '"', at + 2
        elif line[at] == '"':
            is_quoted, at = not is_quoted, at + 1
        elif line[at] == " " and not is_quoted:
            words, at = [*words, ""], at + 1
        else:
            words[-1], at = words[-1] + line[at], at + 1
    return words


def test_on_windows_a_run_s_command_has_double_quotes(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert run_command(r"C:\My sites\a.yaml", None, 3, OVERRIDES, False) == (
        r'''hubloop run "C:\My sites\a.yaml" --set "name=""R&D 5"^%"""" --set "controller.reserve={""load"": 0.1}"'''
        " --seed 3"
    )


@pytest.mark.parametrize("platform", ["win32", "linux"])
def test_any_words_reach_the_program_unchanged(platform, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    rng = np.random.default_rng(0)
    for _ in range(500):
        words = ["".join(rng.choice(list("a \\\"'%&|^(=$"), rng.integers(7))) for _ in range(3)]
        line = shell_line(words)
        found = windows_arguments(through_the_command_prompt(line)) if platform == "win32" else shlex.split(line)
        assert found == words, line
