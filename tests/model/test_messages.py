"""Messages have a wording for Python and one for the shell, and name rows in one way."""

import copy
import pickle
import warnings

import pandas as pd
import pytest

from cfgeo import errors
from cfgeo.errors import CfgeoWarning, InputError, either, in_shell, joined, message_of, option, read_option

ADVICE = (
    "Column 'like={x}' is odd. Use " + option("layers", ["a", "b c"]) + " or " + read_option(x="COLUMN", y="N") + "."
)
PYTHON = "Column 'like={x}' is odd. Use layers=['a', 'b c'] or cfgeo.read(..., x=COLUMN, y='N')."
SHELL = "Column 'like={x}' is odd. Use --layers a 'b c' or --x COLUMN --y N."


@pytest.mark.parametrize("kind", [InputError, CfgeoWarning])
@pytest.mark.parametrize("carry", [lambda problem: pickle.loads(pickle.dumps(problem)), copy.deepcopy])
def test_both_wordings_travel_and_python_sees_plain_text(kind, carry):
    problem = carry(kind(ADVICE))
    assert (str(problem), problem.args, repr(problem)) == (PYTHON, (PYTHON,), repr(kind(PYTHON)))
    assert in_shell(message_of(problem)) == SHELL


def test_a_warning_keeps_both_wordings_and_can_be_filtered_by_its_text():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        errors.warn(ADVICE)
        warnings.filterwarnings("ignore", message=".*layers=")
        errors.warn(ADVICE)
    assert [in_shell(message_of(warning.message)) for warning in caught] == [SHELL]


def test_messages_nest():
    cure = either("set_crs()", read_option(crs="CODE"))
    message = "First: " + joined("; ", [message_of(InputError(cure)), message_of(OSError(2, "Gone")), option("seed")])
    assert message == "First: set_crs(); [Errno 2] Gone; seed="
    assert in_shell(message) == "First: --crs CODE; [Errno 2] Gone; --seed"
    assert in_shell(joined(", ", [])) == in_shell(message_of("")) == ""


def test_rows_are_labels_unless_they_came_from_a_file():
    index = pd.RangeIndex(3)
    chosen = [False, True, True]
    with errors.rows_from_file("sites.csv", pd.Series([2, 3, 5], index)):
        assert errors.name_rows(index, chosen) == "rows 3, 5 of sites.csv"
        assert errors.name_rows(index, chosen, of="the zones") == "rows 1, 2 of the zones"
    assert errors.name_rows(index, chosen) == "rows 1, 2"
