"""What lets the tests run in several processes, and which of them `make quick` leaves out."""

import os
from pathlib import Path

import pytest

# Folders, files and tests, by any part of their id: those that start processes, draw, or make many or large fits.
SLOW = (
    "tests/cli/",
    "tests/plot/",
    "/test_awkward_inputs.py",
    "/test_check.py",
    "/test_cross_validate.py",
    "/test_dask.py",
    "/test_lean.py",
    "/test_notebooks.py",
    "/test_qgis.py",
    "/test_simulation.py",
    "/test_statistics.py",
    "/test_survey_designs.py",
    "/test_terms.py",
    "/test_threaded_fits.py",
    "::test_a_fit_agrees_with_a_dense_gaussian_process",
    "::test_a_new_process_predicts_identically",
    "::test_against_simulation",
    "::test_any_altered_entry_is_refused_or_usable",
    "::test_ctrl_c_",
    "::test_estimator_checks",
    "::test_flipped_bytes_are_noticed_or_harmless",
    "::test_heavy_imports_are_deferred",
    "::test_hotspot_probabilities_are_calibrated",
    "::test_intervals_cover_the_truth",
    "::test_one_site_1000_km_off_gives_about_the_same_fit",
    "::test_random_formulas_work_or_get_an_input_error",
    "::test_the_examples_of_a_page_run",
    "::test_the_field_the_slopes_and_the_noise_are_recovered",
    "::test_the_fit_is_the_kriging_solution",
    "::test_the_hot_loop_is_vectorised",
    "::test_the_variances_are_close_to_the_restricted_likelihood_maximum",
)

if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    # The cores are taken already, and idle BLAS threads spin.
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    # numba does not lock its cache: two processes that compile one kernel for different types can mix up the files.
    caches = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(__file__).with_name("__pycache__") / "numba")
    os.environ["NUMBA_CACHE_DIR"] = str(caches / worker)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if any(part in item.nodeid for part in SLOW):
            item.add_marker(pytest.mark.slow)
