"""The citation file and the changelog name the version that the package reports."""

from pathlib import Path

import pytest

import cfgeo


@pytest.mark.parametrize(("file", "line"), [("CITATION.cff", "version: {}"), ("CHANGELOG.md", "## {}")])
def test_a_record_names_the_version(file, line):
    assert line.format(cfgeo.__version__) in (Path(__file__).parents[2] / file).read_text("utf-8").splitlines()
