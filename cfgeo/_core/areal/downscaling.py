"""The fine units, given their zones' observed responses.

Each unit is cut into *atoms*, whose every part lies in the same zones. An atom's linear predictor is moved by the sum
of one number for each of its zones, such that every zone gets its observed response. Without overlaps, that shares
a total in proportion to the expected counts, which is the mean of the multinomial distribution that they follow.
With overlaps it is iterative proportional fitting (Deming and Stephan 1940), solved by Newton's method.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

from cfgeo._core.areal.pieces import Pieces, add_by
from cfgeo._core.arrays import Array, Bools, Ints
from cfgeo._core.families import Family, Link, Noise, get_family
from cfgeo._core.moments import response_moments
from cfgeo._core.observation import ObservationModel
from cfgeo._core.predictive import Predictive

_DIGITS = 9  # of a unit's area that are clear of rounding
_MAX_STEPS = 100  # of Newton's method: five are usual, and thirty where an overlap leaves some atoms nothing
_LONGEST_STEP = 4.0  # on the link scale
_EXACT = 1e-12  # a miss, relative to the zone's response
_CONTRADICTION = 1e-6  # likewise
_TINY = 1e-300  # keeps 0 / 0 at 0
_RIDGE = 1e-10  # a zone may be the sum of others
_RAREST = 1e-6  # a binomial chance that stands for a Poisson count
_CENTRING_STEPS = 4  # from the mean of a chance to the centre of its logit


@dataclass(frozen=True)
class Atoms:
    """`piece` is any piece that holds the atom, and `part` is its share of the unit."""

    piece: Ints
    part: Array
    member: sparse.csr_array  # (pieces, atoms): the share of each piece that each atom is

    @classmethod
    def of(cls, unit: Ints, part: Array) -> Self:
        """The pieces of a unit are laid end to end round a circle, so they overlap as little as their sizes allow."""
        order = np.argsort(unit, kind="stable")
        counts = np.bincount(unit)
        crowded = np.bincount(unit, part)[unit[order]] > 1 + 10.0**-_DIGITS
        alone = order[~crowded]
        piece, size, holders, held = [alone], [part[alone]], [alone], [np.arange(len(alone))]
        atoms = len(alone)
        for count in np.unique(counts[unit[order[crowded]]]).tolist():
            own = order[crowded & (counts[unit[order]] == count)].reshape(-1, count)
            ends = np.cumsum(part[own], axis=1)
            cuts = np.sort(np.round(ends, _DIGITS) % 1, axis=1)
            cuts = np.column_stack([np.zeros(len(own)), cuts, np.ones(len(own))])
            which, arc = np.nonzero(np.diff(cuts, axis=1) > 0)
            middle = (cuts[which, arc] + cuts[which, arc + 1]) / 2
            covers = (ends[which] - middle[:, None]) % 1 <= part[own[which]]
            atom, position = np.nonzero(covers)
            piece.append(own[which, covers.argmax(axis=1)])
            size.append(cuts[which, arc + 1] - cuts[which, arc])
            holders.append(own[which[atom], position])
            held.append(atoms + atom)
            atoms += len(which)
        sizes = np.concatenate(size)
        rows = np.concatenate(holders)
        columns = np.concatenate(held)
        member = sparse.csr_array((sizes[columns] / part[rows], (rows, columns)), shape=(len(unit), atoms))
        return cls(np.concatenate(piece), sizes, member)


@dataclass(frozen=True)
class Expected:
    """What the model says of each unit before its zone's response is shared out."""

    mean: Array
    sd: Array  # of its linear predictor
    weights: Array  # its trials, or its weight in a Gaussian mean


@dataclass(frozen=True)
class Downscaled:
    """For each unit: its expected response, and the limits of its true one."""

    mean: Array
    lower: Array
    upper: Array
    contradicted: Bools  # for each zone, whether overlapping ones leave no way to give it its response


def downscale(
    model: ObservationModel,
    y: Array,
    pieces: Pieces,
    unit: Ints,
    part: Array,
    mean: Array,
    within: Array,
    expected: Expected,
    level: float,
) -> Downscaled:
    """Each piece is that `part` of a `unit`, and every unit has one.

    `mean` is the expected response of a whole unit like the piece, and `within` is the error variance of its departure
    from its zone, on the link scale.
    """
    family = model.family
    atoms = Atoms.of(unit, part)
    owner = unit[atoms.piece]
    # What sets a unit's observation apart on the link scale is part of its departure; for a Gaussian, all its noise.
    noise = np.full(len(expected.mean), (family.nugget or 0.0) + model.noise.nugget)
    noise = noise + model.noise.dispersion / expected.weights if family.is_linear else np.log1p(noise)
    within = within + noise[unit]
    give = (within * expected.weights[unit])[atoms.piece] if family.is_linear else np.ones(len(owner))
    sums = sparse.csr_array(pieces.by_row(pieces.weight) @ atoms.member)
    values, contradicted = _match(family, y, sums, mean[atoms.piece], give)
    outside = np.round(1 - np.bincount(owner, atoms.part), _DIGITS)
    beyond = np.where(outside > 0, outside * expected.mean, 0)
    mean = add_by(owner, atoms.part * values) + beyond

    # A unit's variance is the average over its atoms and its part outside; the smallest zone tells most of an atom.
    worth = pieces.weight * (atoms.member @ values if family.is_count else 1.0)
    share = worth / np.maximum(pieces.total(worth), _TINY)[pieces.row]
    square = pieces.total(share**2)[pieces.row]
    departure = within * np.maximum(1 - 2 * share + square, 0) / np.maximum(1 - square, _EXACT)
    telling = _best_holder(atoms, share)
    whole = np.maximum(mean, _TINY) if family.is_count else 1.0
    weight = atoms.part * (values if family.is_count else 1.0)
    rest = beyond if family.is_count else outside
    sd = np.sqrt(
        (np.bincount(owner, weight * departure[telling]) + np.where(outside > 0, rest * (expected.sd**2 + noise), 0))
        / whole
    )
    taken = np.bincount(owner, weight * share[telling]) / whole
    lower, upper = _limits(model, mean, sd, taken, expected.weights, [(1 - level) / 2, (1 + level) / 2])
    return Downscaled(mean, lower, upper, contradicted)


def _best_holder(atoms: Atoms, share: Array) -> Ints:
    """Of the pieces that hold each atom, the one with the largest `share` of its zone."""
    piece, atom = atoms.member.nonzero()
    order = np.lexsort((-share[piece], atom))
    return piece[order][np.diff(atom[order], prepend=-1) > 0]


def _match(family: Family, y: Array, sums: sparse.csr_array, mean: Array, give: Array) -> tuple[Array, Bools]:
    """The atoms' means, moved so that their `sums` are `y`; and the zones for which that cannot be done."""
    link = family.link
    holds = sparse.csr_array((sums > 0).T.astype(float))
    known = np.zeros(len(mean))
    is_free = np.ones(len(mean), bool)
    for end in family.mean_range:  # a zone with no cases has none in any of its units
        at_end = holds @ (y == end).astype(float) > 0
        known[at_end] = end
        is_free &= ~at_end
    zones = np.flatnonzero(sums @ is_free.astype(float) > 0)
    scale = np.maximum(np.abs(y), np.abs(y).mean())
    eta = link.forward(mean)
    values = np.where(is_free, mean, known)
    for _ in range(_MAX_STEPS):
        if (np.abs(sums @ values - y) <= _EXACT * scale)[zones].all():
            break
        now = link.forward((sums @ values)[zones])
        slopes = sparse.csc_array((sums[zones] * (is_free * give * link.slope(eta))) @ holds[:, zones])
        slopes += sparse.diags_array(_RIDGE * slopes.diagonal() + _TINY)
        move = give * (
            holds[:, zones] @ np.atleast_1d(spsolve(slopes, (link.forward(y[zones]) - now) * link.slope(now)))
        )
        longest = np.abs(move[is_free]).max()
        eta = eta + (move if family.is_linear else move * _LONGEST_STEP / max(longest, _LONGEST_STEP))
        values = np.where(is_free, link.inverse(eta), known)
    return values, ~(np.abs(sums @ values - y) <= _CONTRADICTION * scale)


def _limits(
    model: ObservationModel, mean: Array, sd: Array, taken: Array, weights: Array, levels: list[float]
) -> Array:
    """Quantiles of the units' responses. Each unit has `taken` that share of its zone.

    Given its zone's total, a count is binomial, with an uncertain chance.
    """
    family = model.family
    if family.is_linear:
        return mean + special.ndtri(levels)[:, None] * sd
    trials = weights
    chance = mean
    if family.is_count:
        trials = np.maximum(np.rint(mean / np.maximum(taken, _RAREST)), np.ceil(np.round(mean, _DIGITS)))
        chance = mean / np.maximum(trials, 1)
        sd = sd / np.maximum(1 - chance, _EXACT)
        model = ObservationModel(get_family("binomial"), Noise())
    link = model.family.link
    limits = np.array([mean, mean])
    doubt = (chance > 0) & (chance < 1) & (taken < 1 - 10.0**-_DIGITS)
    centre = _centre(link, chance[doubt], sd[doubt])
    quantiles = Predictive(replace(model, noise=Noise()), centre, sd[doubt], trials[doubt]).quantiles(levels)
    limits[:, doubt] = np.rint(quantiles * trials[doubt]) if family.is_count else quantiles
    return limits


def _centre(link: Link, mean: Array, sd: Array) -> Array:
    """Of the normal linear predictor with that `sd` whose inverse link has that `mean`."""
    centre = link.forward(mean)
    for _ in range(_CENTRING_STEPS):
        centre = centre + link.forward(mean) - link.forward(response_moments(link, centre, sd)[0])
    return centre
