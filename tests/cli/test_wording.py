"""No message that the shell can show names a Python call or keyword, and every flag that one names exists."""

import ast
from fnmatch import fnmatch
from pathlib import Path

import pytest

import cfgeo
from cfgeo import _cli as cli
from tests.cli import messages

PACKAGE = Path(cfgeo.__file__).parent
# As "module:function". No command reaches these, or not with a value that they refuse in Python's terms.
PYTHON_ONLY = [
    "sklearn/*",
    "diagnostics/*",
    "validation:*",
    "_plot/web:*",
    "_plot/overlays:*",
    "_plot/in_time:*",
    "_plot/multiples:*",
    "_plot/series:*",
    "_plot/scene:_open",
    "_plot/scene:_sds",
    "plot/_maps:*",
    "_model:_values_of",
    "_publish/folder:export_model",
    "_predict/samples:*",
    "_report/effects:*",
    "_api/join:*",
    "_validation/folds:_labels",
    "_api/summed:*",
    "_geo/events:*",
    "_covariates/arrays:*",
    "_predict/cluster:*",
    "_api/fit:_on_cluster",
    "_fit/cluster/*",
    "_fit/digest:*",
    "_fit/inputs:spatial_table",
    "_io/read/files:as_geodataframe",
    "errors:read_option",
]
# Texts that are no messages, or that are shown only for objects which no command can make.
OTHER_TEXTS = ("examples:", "import json", "|layername=", "Use bs(x, df=5)", "The index of weights differs")
# The keywords in these are a formula's, such as s(x, by=g), which is written the same way in the shell.
FORMULA_SYNTAX = [
    "_fit/term_checks:warn_of_doubtful_terms",
    "_formula/curves:_check_values",
    "_formula/penalised:*",
    "_formula/syntax:_listed",
    "_formula/terms:_not_added",
]


@pytest.fixture(scope="module")
def trees():
    files = sorted(PACKAGE.rglob("*.py"))
    return {file.relative_to(PACKAGE).with_suffix("").as_posix(): ast.parse(file.read_text("utf-8")) for file in files}


def python_terms(tree):
    """Prose has a space; a piece of an f-string may be only a keyword."""
    for _, function, text in messages.shell_texts(tree):
        if messages.PYTHON.search(text) and (" " in text or text.endswith("=")) and not text.startswith(OTHER_TEXTS):
            yield function, text


def test_no_shell_message_names_a_python_call_or_keyword(trees):
    found = [(f"{module}:{function}", text) for module, tree in trees.items() for function, text in python_terms(tree)]
    excused = [*PYTHON_ONLY, *FORMULA_SYNTAX]
    assert [use for use in found if not any(fnmatch(use[0], pattern) for pattern in excused)] == []


def test_no_f_string_loses_the_wording_for_the_shell(trees):
    assert [(module, line) for module, tree in trees.items() for line in messages.flattened(tree)] == []


def test_every_flag_in_a_message_exists(trees, capsys):
    for verb in cli._VERBS:
        with pytest.raises(SystemExit):
            cli.main([verb, "--help"])
    flags = set(messages.FLAG.findall(capsys.readouterr().out)) | {"--version", "--nodata"}  # the last is of `rio`
    named = set()
    for module, tree in trees.items():
        if not any(fnmatch(f"{module}:", pattern) for pattern in PYTHON_ONLY):
            named |= {flag for _, flag in messages.option_flags(tree)}
            named |= {flag for *_, text in messages.shell_texts(tree) for flag in messages.FLAG.findall(text)}
    assert {"--summed", "--grid-crs", "--boundaries"} <= named <= flags


@pytest.mark.parametrize(
    ("source", "is_found"),
    [
        ('warn("Set like=.")', True),
        ('warn(f"Use family={name!r}.")', True),
        ('warn("Use data.set_crs(4326) first.")', True),
        ('warn("Pass a GeoDataFrame.")', True),
        ('warn(either("", "Call cfgeo.read on it."))', True),
        ('warn("Set " + either("like=", "--like") + ", or write as.numeric(x).")', False),
        ('"""Set like=."""', False),
    ],
)
def test_python_terms_are_found(source, is_found):
    assert bool(list(python_terms(ast.parse(source)))) == is_found


def test_a_piece_in_an_f_string_is_found():
    source = 'def f():\n    cure = "Set " + option("like")\n    warn(f"Odd. {cure}")\n    warn(f"{name}. " + cure)'
    assert list(messages.flattened(ast.parse(source))) == [3]
