"""The Particle cloud view: particles on a line, a plane or a map, or one step in stages."""

from dataclasses import replace

import numpy as np

from pfdash.live.snapshot import Snapshot
from pfdash.live.views.base import Choice, Picture, View, component_choice
from pfdash.live.views.line import draw_line
from pfdash.live.views.particles import MOST_DOTS, PARTICLE_TIP, off_the_axes
from pfdash.live.views.plane import draw_plane, map_on_show
from pfdash.live.views.plot import Drawing, Handle, Plot
from pfdash.live.views.stages import add_stage_layers, draw_stages
from pfdash.live.views.world import add_ground_layers, error_note
from pfdash.state.settings import SIMULATED
from pfengine.plotting import palette
from pfengine.summaries.cloud import shown_particles


class CloudView(View):
    title = "Particle cloud"
    help = (
        "Healthy: many particles of similar size cover the truth and the exact density. "
        "Unhealthy: a few big ones carry everything, or none is near the truth. On a map, a ring "
        "holds the places that fit a range, and a ray is a reading. "
        "Click a particle to follow it in every view. In a live run, drag the observation or the "
        "truth to move it."
    )

    def __init__(self) -> None:
        plot = Plot("cloud")
        add_ground_layers(plot)
        plot.area("density", palette.ESTIMATE, 0.22)
        plot.line("density_edge", palette.ESTIMATE, 1.6, tip="density @value at @x")
        plot.bars("chance", palette.ESTIMATE, 0.5, tip="probability @value")
        plot.line("set_up_b_density", palette.SETUP_B, 1.6, legend="B")
        plot.line("set_up_b_spread", palette.SETUP_B, 1, 0.35)
        plot.line("particles_spread", palette.ESTIMATE, 1, 0.35, legend="±1 sd")
        add_stage_layers(plot)
        plot.dots("particles", None, None, 0.55, legend="particles", tip=PARTICLE_TIP)
        plot.dots("set_up_b", palette.SETUP_B, None, 0.55, legend="B", tip="B: @x, weight @weight")
        plot.line("ekf", palette.LINEARISED, 2, legend="EKF")
        plot.line("exact", palette.EXACT, 1.6, dashed=True, legend="exact")
        plot.line("observed", palette.OBSERVATION, 1.6, legend="y")
        plot.dots("reading", palette.OBSERVATION, 8, legend="y", tip="y points to @x, @y")
        plot.line("truth_line", palette.TRUTH, 1.2, legend="truth")
        plot.dots("exact_mean", palette.EXACT, 12, marker="diamond", hollow=True, legend="exact")
        plot.dots("truth", palette.TRUTH, 15, hollow=True, legend="truth", tip="truth: @x, @y")
        plot.dots("picked", palette.ALERT, 15, hollow=True)
        self.plots = [plot]

    def draw(self, snapshot: Snapshot) -> Picture:
        staged = snapshot.settings["stages"] and draw_stages(snapshot)
        picture = staged or _whole_cloud(snapshot)
        drawings = [it and replace(it, handles=_handles(snapshot)) for it in picture.drawings]
        return replace(picture, drawings=drawings, choices=_menus(snapshot))


def _whole_cloud(snapshot: Snapshot) -> Picture:
    shown = shown_particles(snapshot.main.cloud, MOST_DOTS)
    if snapshot.picked is not None:
        shown = np.union1d(shown, [snapshot.picked])
    draw = draw_line if snapshot.plane[0] == snapshot.plane[1] else draw_plane
    drawing = draw(snapshot, shown)
    if snapshot.picked is not None:
        at, dots = shown.searchsorted([snapshot.picked]), drawing.layers["particles"]
        drawing.layers["picked"] = {key: np.take(dots[key], at) for key in ("x", "y")}
    note = _note(snapshot, drawing, len(shown))
    if snapshot.settings["stages"]:
        note = "t = 0: drawn from the prior, and weighted. Step shows the next stage."
    return Picture([drawing], note)


def _handles(snapshot: Snapshot) -> list[Handle]:
    """Return the markers that the user can drag in the particle plot, to change the data.

    They are y_t, if it measures the plotted components directly, and in a 2-D plot of simulated
    continuous states, the true state. There are none for a recorded run, or midway through a step
    that is shown in stages.
    """
    if snapshot.problem.recording or snapshot.upcoming:
        return []
    t, model, pair = snapshot.t, snapshot.model, snapshot.plane
    across, up = map(model.observation_beside, pair)
    if pair[0] == pair[1]:
        return [] if across is None else [Handle("observed", "y", t, across)]
    handles = [] if across is None or up is None else [Handle("reading", "y", t, across, up)]
    if snapshot.settings["data"] == SIMULATED and not model.discrete_components.keys() & pair:
        world = map_on_show(snapshot)
        robot = bool(world and world.landmarks) and snapshot.truth is not None
        handles.append(Handle("truth", "x", t, *pair, on_click=robot))
    return handles


def _menus(snapshot: Snapshot) -> list[Choice]:
    across = component_choice(snapshot, "component", "Across")
    up = component_choice(snapshot, "against", "Up")
    if snapshot.model.world_map:  # a URL without `against` shows the map
        up = [replace(up[0], options=[("", "map"), *up[0].options])]
    return [replace(up[0], value="")] if snapshot.shows_map else across + up


def _note(snapshot: Snapshot, drawing: Drawing, shown: int) -> str:
    cloud, picked = snapshot.main.cloud, snapshot.picked
    if picked is not None:
        state = ", ".join(f"{value:.4g}" for value in cloud.states[:6, picked])
        parent = f", parent {cloud.ancestor_indices[picked]}" if snapshot.t else ""
        return f"Particle {picked}: state {state}; weight {cloud.weights[picked]:.3g}{parent}."
    off = off_the_axes(drawing, "particles")
    if shown < cloud.n_particles:
        note = f"{shown:,} of {cloud.n_particles:,} particles{off}; area shows weight."
    else:
        note = f"{'' if off else 'All '}{shown:,} particles{off}; area shows weight."
    if snapshot.families is not None:
        lag = min(snapshot.settings["colour_lag"], snapshot.t)
        note += f" Colours: {snapshot.families[-1] + 1:,} ancestors at lag {lag}."
    elif cloud.variances is not None:
        note += " Each is a Gaussian."
    elif world := map_on_show(snapshot):
        note += error_note(snapshot, world)
    return note
