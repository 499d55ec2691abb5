"""What is learnt from a sample holds for every row, however the rows are partitioned."""

import dask_geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

from cfgeo import CfgeoWarning
from cfgeo._core.families import get_family
from cfgeo._fit.cluster import sampling
from cfgeo._fit.cluster.reading import Reader
from cfgeo._formula import parse
from tests.cluster.helpers import fit_in_blocks, simulated


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", 150)


@pytest.fixture(scope="module")
def table():
    table = simulated(1200, "poisson")
    table["use"] = np.where(table.index < 1100, np.where(table["x"] > 0, "farm", "town"), "quarry")
    return table


def test_empty_and_shuffled_partitions_give_the_same_model(client, table, tmp_path):
    """Of polygons in degrees, whose counts are floats in the files."""
    shapes = table.set_geometry(table.buffer(50, 1)).to_crs(4326)
    formula = "y ~ scale(w) + use"
    expected = fit_in_blocks(client, shapes, formula, "poisson", parts=10, anisotropy=False)
    shuffled = shapes.astype({"y": float}).sample(frac=1, random_state=0)
    for number, part in enumerate([shuffled[:0], shuffled[:3], shuffled[3:], shuffled[:0]]):
        part.to_parquet(tmp_path / f"{number}.parquet")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dask_geopandas, "from_geopandas", lambda *_, **__: dask_geopandas.read_parquet(tmp_path))
        again = fit_in_blocks(client, shapes, formula, "poisson", anisotropy=False)
    pd.testing.assert_frame_equal(again.coefficients, expected.coefficients, check_exact=True)


def learnt(client, table, formula, family="poisson"):
    reader = Reader(parse(formula), get_family(family), None)
    return sampling.learn(client, dask_geopandas.from_geopandas(table, npartitions=3), reader, None, 0)[0]


def test_a_spline_spans_every_row(client, table):
    design = learnt(client, table, "y ~ bs(exp(w), df=4)").design(table)
    assert len(np.unique(design, axis=0)) == len(table)


def test_every_level_of_an_expression_is_found(client, table):
    formula = learnt(client, table, "y ~ factor(round(2 * x))")
    assert len(formula.term_names) == table["x"].mul(2).round().nunique()


@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ use + offset(log(n))", "poisson"), ("cbind(y, n - y) ~ use", "binomial")]
)
def test_a_category_counts_only_in_rows_with_exposure_or_trials(client, table, formula, family):
    table = table.assign(n=np.where(table.index > 1100, 0, 100), y=table["y"].where(table.index <= 1100, 0))
    table.loc[1150:, "use"] = "lake"
    assert learnt(client, table, formula, family).term_names == ["Intercept", "use[T.quarry]", "use[T.town]"]


def test_copies_of_a_row_do_not_flood_the_sample(table):
    reader = Reader(parse("y ~ x"), get_family("poisson"), None)
    sample = sampling._drawn(reader, 0.5, 0, table.iloc[np.arange(5000) % 100])
    assert sample.index.is_unique and 35 < len(sample) < 65


def test_slips_in_the_sample_draw_warnings(client, table):
    with pytest.warns(CfgeoWarning, match="fractional counts"):
        learnt(client, table, "I(y / 2) ~ x")
    unplaced = table.to_crs(4326)
    unplaced.loc[:100, "geometry"] = shapely.Point(0, 0)
    with pytest.warns(CfgeoWarning, match=r"lie at \(0, 0\)"):
        learnt(client, unplaced, "y ~ x")
