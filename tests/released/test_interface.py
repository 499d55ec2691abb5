"""Programs and shell scripts written for a release keep working. The interface may only grow, by optional parts."""

import argparse
import json
import re
from pathlib import Path

import pytest

from tests.released import interface

RELEASES = ["0.1.0"]


@pytest.mark.parametrize("version", RELEASES)
def test_nothing_of_a_release_is_broken(version):
    released = json.loads((interface.FOLDER / f"interface-{version}.json").read_text("utf-8"))
    assert {"cfgeo.Model.predict", "cfgeo.Surface.crs", "$ cfgeo fit"} <= released.keys()
    assert interface.breakages(released, interface.describe()) == []


def test_the_description_covers_the_api_reference():
    listed = re.findall(r"^::: (\S+)", (Path(__file__).parents[2] / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert listed
    assert set(listed) - interface.describe().keys() == set()


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda data, family="a", *, seed=0: None, None),
        (lambda data, family="a", link=None, *, time=None, seed=0: None, None),
        (lambda data=None, family="a", *, seed=0: None, None),
        (lambda table, family="a", *, seed=0: None, "data is gone"),
        (lambda data, family="a": None, "seed is gone"),
        (lambda data, link=None, family="a", *, seed=0: None, "family changed its position"),
        (lambda data, *, family="a", seed=0: None, "family changed its kind"),
        (lambda data, /, family="a", *, seed=0: None, "data changed its kind"),
        (lambda data, family="b", *, seed=0: None, "family changed its default"),
        (lambda data, family, *, seed=0: None, "family is now required"),
        (lambda data, family="a", *, seed=0, time: None, "time is now required"),
    ],
)
def test_a_changed_signature_is_reported_only_if_it_breaks_a_call(changed, fault):
    released = {"fit": interface.describe_function(lambda data, family="a", *, seed=0: None)}
    found = interface.breakages(released, {"fit": interface.describe_function(changed)})
    assert fault in " ".join(found) if fault else found == []


def test_a_lost_member_or_base_class_is_reported():
    def described(base, **members):
        return interface.describe_class("Error", type("Error", (base,), {"__module__": "cfgeo", **members}))

    released = described(ValueError, hint=property(lambda self: ""), show=lambda self: None, _private=1)
    assert interface.breakages(released, described(Exception, hint=lambda self: "")) == [
        "Error is no longer a ValueError",
        "Error.hint is gone",
        "Error.show is gone",
    ]


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"choices": ["a", "b", "c"]}, None),
        ({"choices": None}, None),
        ({"choices": ["a"]}, "--family has fewer choices"),
        ({"default": "b"}, "--family changed its default"),
        ({"nargs": "+"}, "--family changed its values"),
        ({"type": int}, "--family changed its type"),
        ({"required": True}, "--family is now required"),
        ({"flag": "--families"}, "--family is gone"),
        ({"verb": "train"}, "cfgeo fit is gone"),
    ],
)
def test_a_changed_flag_is_reported_only_if_it_breaks_a_command(change, fault):
    def described(verb="fit", flag="--family", **settings):
        parser = argparse.ArgumentParser()
        command = parser.add_subparsers().add_parser(verb)
        command.add_argument(flag, **({"choices": ["a", "b"], "default": "a"} | settings))
        return interface.describe_command("cfgeo", parser)

    found = interface.breakages(described(), described(**change))
    assert fault in " ".join(found) if fault else found == []
