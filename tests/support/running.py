"""Running the command, and reading what it writes."""

import csv
import io
import json
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout

from dendropy_cir.cli.main import main

COMMAND = [sys.executable, "-m", "dendropy_cir"]


def run(*arguments):
    """The exit status, standard output and standard error."""
    output, errors = io.StringIO(), io.StringIO()
    with redirect_stdout(output), redirect_stderr(errors), warnings.catch_warnings():
        warnings.simplefilter("always")
        status = main([str(argument) for argument in arguments])
    return status, output.getvalue(), errors.getvalue()


def printed(*arguments):
    status, output, errors = run(*arguments)
    assert status == 0, errors
    return output


def as_json(*arguments):
    return json.loads(printed(*arguments, "--json"))


def refusal(*arguments):
    status, output, errors = run(*arguments)
    assert (status, output, errors.count("\n")) == (2, "", 1), errors
    return errors


def read_tsv(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream, delimiter="\t"))
