"""A change that is not meant to alter results must leave the golden fits as they are."""

import json

import numpy as np
import pytest

from tests.released import golden

# Processors round single precision differently. That moves a result by about 1e-5; another seed moves it by 1e-2.
TOLERANCE = 1e-3


@pytest.mark.parametrize("name", golden.FITS)
@pytest.mark.parametrize("method", ["crossfit", "holdout"])
def test_a_fit_gives_its_golden_results(method, name):
    pinned = json.loads(golden.path(method).read_text())[name]
    results = golden.results(method, name)
    assert results.keys() == pinned.keys()
    assert np.std(pinned["field"]) > 0.1
    for key, values in results.items():
        np.testing.assert_allclose(values, pinned[key], atol=TOLERANCE * np.abs(pinned[key]).max(), err_msg=key)
