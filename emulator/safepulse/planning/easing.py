"""When a price is reason enough to ease a band. A plan for prices and the dispatcher's drafts share this."""

from dataclasses import replace

import numpy as np

from safepulse.planning.moves import HOME, Menu, Offers
from safepulse.planning.timeline import Times
from safepulse.results.metrics import Floats

# Times the usual price. A warmer house uses less at any price, but that is its owner's choice to make.
COMFORT_WORTH = 1.3
LEAST_SPREAD = 0.1  # of the mean price: a smaller difference moves no band
_SETTLED_S = 3 * 3600


def usual_price(by_time: Floats) -> float:
    """A few cheap hours lower the mean, but do not make the others dear."""
    return float(max(by_time.mean(), np.median(by_time), 0))


def directions(menu: Menu) -> Floats:
    """Of each level: 1 if it stores energy, and -1 if it sheds."""
    signs = np.zeros(len(menu.held))
    for move in menu.moves:
        if move.source == HOME != move.destination and move.command:
            signs[move.destination] = 1 if move.command.direction == "up" else -1
    return signs


def charged(offers: Offers, menu: Menu, bounds_s: Times, switches_per_kw: Floats) -> Offers:
    """With a charge, by the interval, for the power that a band saves just by staying eased."""
    saved_kw = np.array([(-held.means_kw(bounds_s)).clip(0) for held in menu.held])
    saved_kw *= (directions(menu) < 0)[:, None]
    # The first hours of a hold also give up what was stored, which is not a lasting saving.
    settled = np.searchsorted(bounds_s[:-2], bounds_s[0] + _SETTLED_S)
    saved_kw[:, :settled] = saved_kw[:, settled, None]
    charges = np.cumsum((saved_kw * switches_per_kw)[:, ::-1], axis=1)[:, ::-1]
    now = np.searchsorted(bounds_s[1:-1], offers.start_s, "right")
    return replace(offers, cost=offers.cost + charges[offers.destination, now] - charges[offers.source, now])
