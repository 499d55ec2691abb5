"""The error variance of each scale component, from that of their sum.

Around a site, take the field as stationary with the spectrum S, and the data as white noise of the level N. The error
of the sum then has the spectrum S N / (S + N), and that of a component with the spectrum B has (Wiener 1949)

    B (S - B + N) / (S + N).

The known error variance of the sum gives N. Even with perfect data, B (S - B) / S is left: scales overlap, and the data
only see their sum. Components are centred over the training sites, which takes out the lowest frequencies.
"""

import numpy as np

from cfgeo._core.arrays import Array, Ints
from cfgeo._core.crossfit.lattice.ladder import Ladder

_FREQUENCIES_PER_OCTAVE = 6  # a scale's spectrum is about two octaves wide
_MARGIN = 50.0  # the frequencies run this many times beyond those of the ladder's ends
_NOISE_LEVELS = 200

# A coarse level has few cells to tell its variance, whose posterior mean then lies above the mode: by 2 / m for m
# independent values. Overlapping levels share their cells, about four to a value, and the prior is worth two values.
# `benchmarks/accuracy.py components` checks the coverage.
_DOUBT = 8.0
_PRIOR_CELLS = 8.0


def component_variances(ladder: Ladder, variance: Array, component: Ints, spread: float, error: Array) -> Array:
    """`(components, sites)`, where the sum has that `error` variance.

    Each level has a `variance` and belongs to a `component`. `spread` is the SD of the training sites' coordinates.
    """
    bandwidth = ladder.bandwidth[:, None]
    octaves = np.log2(_MARGIN**2 * bandwidth[0, 0] / bandwidth[-1, 0])
    frequency = 2 ** np.arange(0, octaves, 1 / _FREQUENCIES_PER_OCTAVE) / (_MARGIN * bandwidth[0, 0])
    area = frequency**2  # of a ring of frequencies, to within a constant
    scaled = (frequency * bandwidth) ** 2
    shapes = (1 + scaled) ** -3 if ladder.sharp else np.exp(-scaled / 2)
    spectra = shapes * (variance / (shapes @ area))[:, None]
    whole = spectra.sum(axis=0)

    noise = np.geomspace(1e-6 * spectra[-1, 0], 1e6 * whole[0], _NOISE_LEVELS)[:, None]
    error_of_sum = (whole * noise / (whole + noise)) @ area
    far = (error_of_sum / variance.sum())[:, None] ** 2  # the centring fades out away from the data
    kept = 1 - (1 - far) * np.exp(-((frequency * spread) ** 2))
    cells = 12 * (spread / ladder.spacing) ** 2  # that the sites would cover, were they even
    spectra = spectra * (1 + _DOUBT / (cells + _PRIOR_CELLS))[:, None]
    whole = spectra.sum(axis=0)
    parts = (spectra[component == index].sum(axis=0) for index in range(component.max() + 1))
    tables = ((kept * part * (whole - part + noise) / (whole + noise)) @ area for part in parts)
    return np.array([np.interp(error, error_of_sum, table) for table in tables])
