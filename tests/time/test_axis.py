"""Times as people hold them, to floats and back."""

import datetime

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cfgeo._time.axis import TimeAxis
from cfgeo.errors import CfgeoWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::cfgeo.errors.CfgeoWarning")

DAYS = pd.to_datetime(["2020-01-31", "2020-02-01", "2021-12-05"])


def learnt(values):
    axis, table = TimeAxis.learn(pd.DataFrame({"t": values}), "t")
    floats = axis.of_rows(table)
    return axis.spanning(floats[~np.isnan(floats)]), floats


def labels(values):
    axis, floats = learnt(values)
    return axis.labels(floats)


def rows(values):
    return pd.DataFrame({"t": values})


@pytest.mark.parametrize(
    "values",
    [
        DAYS,
        DAYS.as_unit("s"),
        DAYS.date,
        pd.Series(list(DAYS), dtype=object),
        pd.Categorical(DAYS),
        pd.Series(DAYS.date, dtype="date32[pyarrow]"),
        pd.Categorical(DAYS.strftime("%Y-%m-%d")),
        *(DAYS.strftime(layout) for layout in ("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", " %Y-%m-%dT00:00 ")),
        *(DAYS.strftime(layout) for layout in ("%d %b %Y", "%B %d, %Y", "%A, %d %B %Y", "%d%b%Y:00:00:00")),
        ["2020年1月31日", "２０２０年２月１日", "2021年12月5日"],
        ["1/31/2020 12:00 AM", "2/1/2020 0:00", "12/5/2021"],
        ["31st Jan. 2020", "2020-02-01", "20211205"],
    ],
)
def test_dates_in_any_spelling_count_days_from_1970(values):
    axis, floats = learnt(values)
    assert floats.tolist() == [(day.date() - datetime.date(1970, 1, 1)).days for day in DAYS]
    assert axis.labels(floats) == ["2020-01-31", "2020-02-01", "2021-12-05"]
    assert axis.unit == "days"


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1)), min_size=1), st.data())
def test_text_is_read_as_the_standard_library_wrote_it(moments, data):
    zone = datetime.timezone(datetime.timedelta(minutes=data.draw(st.integers(-720, 840))))
    moments = [moment.replace(microsecond=moment.microsecond // 1000 * 1000, tzinfo=zone) for moment in moments]
    axis, floats = learnt([moment.isoformat() for moment in moments])
    assert_allclose(floats * 86_400, [moment.timestamp() for moment in moments], rtol=0, atol=1e-5)
    assert list(axis.values(floats)) == moments
    assert_array_equal(axis.of_argument(axis.labels(floats)), floats)


def test_iso_weeks_are_those_of_the_standard_library():
    mondays = pd.date_range("2014-12-01", "2027-02-01", freq="W-MON")
    weeks = ["{}-W{:02}".format(*day.isocalendar()[:2]) for day in mondays]
    axis, floats = learnt(weeks)
    assert list(axis.values(floats).start_time) == list(mondays)
    assert set(np.diff(floats)) == {1}
    assert axis.labels(floats) == weeks


@pytest.mark.parametrize(
    ("values", "unit", "shown"),
    [
        (pd.period_range("2020-12", periods=2, freq="M"), "months", ["2020-12", "2021-01"]),
        (pd.Series([pd.Period("2020"), pd.Period("2021")], dtype=object), "years", ["2020", "2021"]),
        (["2020-12", "2021/1"], "months", ["2020-12", "2021-01"]),
        (["Dec 2020", "01/2021"], "months", ["2020-12", "2021-01"]),
        (["2020Q4", "Q1 2021"], "quarters", ["2020Q4", "2021Q1"]),
        (["2020-12-27/2021-01-02", "2021-01-03/2021-01-09"], "weeks", None),
        (["2020", " 2021"], "units of t", ["2020", "2021"]),
        (pd.Categorical([2020, 2021]), "units of t", ["2020", "2021"]),
        (pd.array([7, 8], dtype="Int64"), "units of t", ["7", "8"]),
        (pd.period_range("2020-12-31", periods=2, freq="D"), "days", ["2020-12-31", "2021-01-01"]),
    ],
)
def test_periods_and_numbers_step_by_one(values, unit, shown):
    axis, floats = learnt(values)
    assert np.diff(floats).tolist() == [1]
    assert axis.unit == unit
    assert axis.labels(floats) == (shown or values)
    assert_array_equal(axis.of_argument(axis.labels(floats)), floats)
    assert_array_equal(axis.of_rows(axis.at(rows([0, 0]), floats[1])), floats[[1, 1]])


def test_an_instant_is_the_same_in_any_zone():
    instants = pd.to_datetime(["2020-01-15 17:00", "2020-07-15 16:00"], utc=True)
    axis, floats = learnt(instants.tz_convert("America/New_York"))
    assert axis.labels(floats) == ["2020-01-15T12:00:00-05:00", "2020-07-15T12:00:00-04:00"]
    for other in (
        instants.tz_convert("Asia/Tokyo"),
        instants.tz_convert(tz.gettz("Europe/Paris")),
        axis.labels(floats),
        ["2020-01-15 17:00Z", "2020-07-15T21:30+0530"],
        pd.Series([instants[0], instants[1].tz_convert("Asia/Tokyo")], dtype=object),
    ):
        assert_array_equal(axis.of_rows(rows(other)), floats)
        assert_array_equal(learnt(other)[1], floats)
    assert axis.of_argument("2020-07-15 12:00") == floats[1]  # an argument without a zone is in the fit's
    with pytest.raises(InputError, match="without a time zone"):
        axis.of_argument("2020-11-01 01:30")  # it came twice that night


@pytest.mark.parametrize(
    "values", [["2020-01-31", "", None, " NA "], [2.5, np.nan, None, np.nan], ["1", "", "-", None]]
)
def test_an_empty_cell_has_no_time(values):
    axis, floats = learnt(values)
    assert np.isnan(floats).tolist() == [False, True, True, True]
    assert np.isnan(axis.of_rows(rows([None, None]))).all()
    assert np.isnan(axis.of_rows(rows(["", "NA"]))).all()
    assert len(axis.of_rows(rows([]))) == 0


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/01/2020", "01/02/2020"], "'01/02/2020' in row 1, which is ambiguous.*day or the month.*dayfirst"),
        (["01.02.2020", "01.03.2020"], "ambiguous"),
        (["13/01/2020", "01/13/2020"], "row 0, with the day first, but '01/13/2020' in row 1"),
        (["2020-01-02", "13/02/2020"], "one way.*swapped"),
        (["2020-01-02", "2020-02"], "one way"),
        (["2020-01-02", "2021-02-29"], "'2021-02-29' in row 1, which is not in the calendar"),
        (["2020-W53", "2021-W53"], "'2021-W53' in row 1, which is not in the calendar"),
        (["2020-01-02", "spring"], "'spring' in row 1, which is not a time"),
        (["43831", "2020-01-02"], "'43831' in row 0, which is not a time"),
        (["2020-01-02 10:00Z", "2020-01-02 11:00"], "with a time zone, but .* row 1, without"),
        (["2020-01-01/2020-01-31"], "not one of a series of weeks"),
        ([1.0, np.inf], "inf in row 1, which is not a time"),
        (["1", "inf"], "'inf' in row 1, which is not a time"),
        ([True, False], "True in row 0, which is not a time"),
        (pd.to_timedelta([1, 2], "D"), "durations"),
        ([[1], [2]], "not a time"),
        ([31012020, 1022020], "a day, a month and a year run together"),
        ([2020013123, 2020020100], "to the hour"),
        ([2020366, 2021001], "a day of the year"),
        ([201452, 201453, 201501], "a week that ISO 8601 does not have"),
        ([20204, 20211], "a quarter"),
        ([200131, 200201], "a short year"),
        ([20200130, 20200131, 20200201, 99999999], "99999999 in row 3, which is no date"),
    ],
)
def test_what_is_no_time_or_two_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        learnt(values)


@pytest.mark.parametrize(
    ("values", "layout", "shown"),
    [
        ([20200131, 20200201], "YYYYMMDD", ["2020-01-31", "2020-02-01"]),
        (["202012", "202101"], "YYYYMM", ["2020-12", "2021-01"]),
        ([202053, 202101], "YYYYWW", ["2020-W53", "2021-W01"]),
    ],
)
def test_digits_that_are_dates_are_read_as_dates_with_a_warning(values, layout, shown):
    with pytest.warns(CfgeoWarning, match=f"read as dates, {layout}\\."):
        axis, floats = learnt(values)
    assert axis.labels(floats) == shown
    assert np.diff(floats).tolist() == [1]
    assert_array_equal(axis.of_rows(rows(values)), floats)
    assert_array_equal(axis.of_argument(shown), floats)
    with pytest.raises(InputError, match=f"2020, which is no date as {layout}"):
        axis.of_argument(2020)


@pytest.mark.parametrize(
    "values",
    [
        np.arange(1990, 2030),
        np.arange(43_831, 44_200),
        1_600_000_000 + 3600 * np.arange(99),
        np.arange(200_000, 201_000),
    ],
)
def test_years_serials_and_seconds_stay_numbers(values):
    assert_array_equal(learnt(values)[1], values)


def test_doubtful_spellings_draw_a_warning():
    with pytest.warns(CfgeoWarning, match="two digits, and is read as 1999-12-31"):
        assert labels(["12/31/99", "1/1/00"]) == ["1999-12-31", "2000-01-01"]
    with pytest.warns(CfgeoWarning, match="looks like a year and a month"):
        learnt([2020.11, 2020.12, 2021.01])
    learnt([2020.25, 2020.5, 2021.0])


def test_new_rows_that_do_not_show_their_order_take_that_of_the_fit():
    for fitted, expected in ((["13/01/2020"], "2020-02-01"), (["01/13/2020"], "2020-01-02")):
        axis = learnt(fitted)[0]
        with pytest.warns(CfgeoWarning, match="ambiguous.*as in the fitted rows"):
            assert axis.labels(axis.of_rows(rows(["01/02/2020"]))) == [expected]
        with pytest.raises(InputError, match="time= holds '01/02/2020', which is ambiguous"):
            axis.of_argument("01/02/2020")
    with pytest.raises(InputError, match="ambiguous"):
        learnt(["01/01/2020"])[0].of_rows(rows(["01/02/2020"]))


KINDS = {
    "numbers": [2020, 2021],
    "dates without a time zone": DAYS,
    "dates with a time zone": DAYS.tz_localize("UTC"),
    "months": DAYS.to_period("M"),
    "weeks": DAYS.to_period("W"),
}


@pytest.mark.parametrize("fitted", KINDS)
def test_a_time_of_another_kind_is_refused(fitted):
    axis = learnt(KINDS[fitted])[0]
    for other in KINDS.keys() - {fitted}:
        with pytest.raises(InputError, match=f"in row 0: {other}.*fitted to {fitted}"):
            axis.of_rows(rows(KINDS[other]))
        with pytest.raises(InputError, match=f"^time= holds .*fitted to {fitted}"):
            axis.of_argument(KINDS[other][0])


def test_text_takes_the_kind_of_the_fit():
    months = learnt(KINDS["months"])[0]
    assert months.labels(months.of_argument(["2020-03-15", "2020-04-01"])) == ["2020-03", "2020-04"]
    dates = learnt(DAYS)[0]
    assert dates.labels(dates.of_argument("2020-03")) == ["2020-03-01"]
    for given_as in (datetime.date(2020, 1, 31), np.datetime64("2020-01-31"), DAYS[0], DAYS[:1], DAYS.to_numpy()[:1]):
        assert dates.of_argument(given_as).tolist() == [dates.first]
    for nothing in ([], [None], pd.NaT):
        with pytest.raises(InputError, match="empty, or holds a missing value.*time='2021-12-05'"):
            dates.of_argument(nothing)


def test_the_column_must_be_named_and_there():
    with pytest.raises(InputError, match="name of a column, not a Series"):
        TimeAxis.learn(rows([1]), pd.Series([1]))
    with pytest.raises(InputError, match="no column 'T'. Did you mean 't'"):
        TimeAxis.learn(rows([1]), "T")
    with pytest.raises(InputError, match="fitted in time, so each row needs one"):
        learnt([1, 2])[0].of_rows(pd.DataFrame({"x": [1]}))
