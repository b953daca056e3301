"""Particles as dots: their size, their spread, and the axis that holds them."""

import math

import numpy as np

from pfdash.live.snapshot import Snapshot
from pfdash.live.views.base import family_colours, state_axis, xy
from pfdash.live.views.plot import Axis, Columns, Drawing
from pfdash.live.views.ticks import round_numbers
from pfengine.arrays import Floats, Integers
from pfengine.core.cloud import Cloud
from pfengine.summaries.series import evenly, extent

PARTICLE_TIP = "particle @particle: @x, weight @weight"
MOST_DOTS, MOST_WHISKERS = 1000, 60
_IRRATIONALS = (0.6180339887, 0.7548776662, 0.5698402910, 0.4142135624, 0.3027756377)
_MOST_COUNTS = 60  # on a longer axis, integers are drawn as if continuous
_WIDEST = 12  # an axis reaches at most this many widths of the 90% interval from its middle


def scatter_offsets(particles: Integers, lane: int = 0) -> Floats:
    """Return a jitter in -1/2..1/2 for each particle, evenly spread and the same in every frame.

    Only the length of `particles` is used. `lane`, from 0 to 4, picks one of five low-discrepancy
    sequences, so that jitters along different axes are unrelated.
    """
    return (np.arange(len(particles)) * _IRRATIONALS[lane] + 0.5) % 1 - 0.5


def dot_scale(cloud: Cloud, drawn: int, heaviest: float = 0, largest: float = 26) -> float:
    """Return the factor by which sqrt(normalised weight) gives a dot's diameter in pixels.

    Dots shrink as their number, `drawn`, grows. None exceeds `largest` pixels, whether it has the
    cloud's largest weight or the weight `heaviest`.
    """
    usual = min(max(110 / drawn**0.5, 3.5), 9)
    heaviest = max(heaviest, 1 / cloud.weighting.total)
    return float(min(usual * cloud.n_particles**0.5, largest / heaviest**0.5))


def particle_dots(
    snapshot: Snapshot, cloud: Cloud, shown: Integers, x: Floats, y: Floats, scale: float = 0
) -> Columns:
    """Return plot data that draws particles as dots of area proportional to their weights.

    `shown` holds their indices in `cloud`, and `x` and `y` their plot coordinates. A dot's diameter
    in pixels is `scale` times sqrt(weight); a `scale` of 0 is chosen automatically.
    """
    weights = cloud.weighting.relative[shown] / cloud.weighting.total
    family = family_colours(snapshot, shown) if cloud is snapshot.main.cloud else 0 * shown
    sizes = (scale or dot_scale(cloud, len(shown))) * np.sqrt(weights)
    return xy(x, y, size=sizes, family=family, weight=weights, particle=shown)


def positions(cloud: Cloud, k: int, shown: Integers, axis: Axis) -> Floats:
    """Return the coordinates on `axis` of state component k, for the particle indices `shown`.

    Integer states are jittered, so that equal particles do not overlap, and angles are wrapped.
    """
    if axis.whole:
        return cloud.states[k, shown] + 0.6 * scatter_offsets(shown, 1 + k % 4)
    return axis.place(cloud.states[k, shown])


def cloud_axis(snapshot: Snapshot, component: int) -> Axis:
    axis = _axis_around_cloud(snapshot, component)
    if axis.ticks or axis.high - axis.low > _MOST_COUNTS or not _is_count(snapshot, component):
        return axis
    low, high = math.ceil(axis.low), math.floor(axis.high)
    low = max(low, 0) if snapshot.main.cloud.states[component].min() >= 0 else low
    high = max(high, low + 2)
    ticks = [(at, f"{at:.0f}") for at in round_numbers(low, high, least_step=1).tolist()]
    return Axis(axis.label, low - 0.5, high + 0.5, ticks)


def _is_count(snapshot: Snapshot, k: int) -> bool:
    """Return whether state component k appears to be a count.

    Its values must be whole numbers and must have varied, since a known initial value may be whole
    by chance.
    """
    cloud = snapshot.main.cloud
    if snapshot.problem.exact or cloud.variances is not None or k in cloud.angles:
        return False
    values = cloud.states[k, evenly(cloud.n_particles, MOST_DOTS)]
    whole = (values == values.round()).all()
    return bool(whole and (np.ptp(values) or np.ptp(snapshot.main.result.mean[:, k]) > 1e-9))


def _axis_around_cloud(snapshot: Snapshot, component: int) -> Axis:
    """Return the plot axis for one state component of the current particles.

    It normally spans that component's range over the plotted time window, so that it seldom
    changes. It zooms in if the particles fill little of that, and widens if they lie outside.
    """
    whole, fan = state_axis(snapshot, component), snapshot.main.result.quantiles
    if fan is None or whole.ticks or whole.circular:
        return whole
    low, high = fan[-1, ::4, component]
    recent = np.sort(np.diff(fan[snapshot.window[0] :, ::4, component][-100:]).ravel())
    usual = max(recent[len(recent) // 2], high - low)
    if (exact := snapshot.problem.exact_fan) is not None:
        usual = max(usual, np.ptp(exact[snapshot.t, ::4, component]))
    span, middle = whole.high - whole.low, (low + high) / 2
    # no limit if one particle has all the weight
    reach = _WIDEST * usual if usual > 1e-3 * span else np.inf
    ends = [middle - 0.75 * usual, middle + 0.75 * usual]
    for cloud in (set_up.cloud for set_up in snapshot.set_ups):
        crowd = extent(cloud.states[component, evenly(cloud.n_particles, 1000)], trim=0.01)
        ends += [max(crowd[0], middle - reach), min(crowd[1], middle + reach)]
        ends.append(cloud.states[component, cloud.weighting.relative.argmax()])
    if snapshot.truth is not None and np.isfinite(truth := snapshot.truth[snapshot.t, component]):
        ends.append(truth)
    low, high = min(ends), max(ends)
    if min(*ends[2:], snapshot.state_extent(component)[0]) >= 0:
        low = max(low, 0)
    if 0 < usual < 0.12 * span and high - low < 0.4 * span:
        return Axis.around(whole.label, low, high)
    if whole.low <= low and high <= whole.high:
        return whole
    return Axis.around(whole.label, *extent(np.r_[low, high, snapshot.state_extent(component)]))


def off_the_axes(drawing: Drawing, layer: str) -> str:
    """Return a phrase such as " (3 off the axes)" that counts points beyond a plot's limits.

    The points are those of `drawing.layers[layer]`. Return "" if all are within the limits.
    """
    x, y = (np.asarray(drawing.layers[layer][key]) for key in "xy")
    count = np.count_nonzero(drawing.x.misses(x) | drawing.y.misses(y))
    return f" ({'up to ' if drawing.equal else ''}{count:,} off the axes)" if count else ""
