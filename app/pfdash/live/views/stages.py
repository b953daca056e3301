"""Stage mode: one step as select, move, weight, in rows from the top down or in a plane."""

from dataclasses import replace

import numpy as np

from pfdash.live.snapshot import Snapshot
from pfdash.live.views import comb
from pfdash.live.views.base import Picture, segments
from pfdash.live.views.formulas import stage_formulas
from pfdash.live.views.motion import Cue, Script, coming_from
from pfdash.live.views.particles import dot_scale, off_the_axes
from pfdash.live.views.plot import Columns, Plot
from pfdash.live.views.stage_sets import StageSet, plane_set, row_set
from pfengine.arrays import Floats
from pfengine.plotting import palette
from pfengine.summaries.stages import StagePicture, stage_picture

_MOST_IN_ROWS, _MOST_IN_A_PLANE = 150, 500
_MOST_COLOURED = 40
# the palette's colours that are not used for y or dead particles
_COLOURS = np.array([0, 2, 3, 4, 6])
_SOLID, _FADED = 0.7, 0.13
_PLACE = ("x", "y")
_LIKELIHOOD_LAYERS = ("likelihood", "likelihood_middle", "likelihood_peak")
# How long each stage takes, and what moves when.
_SCRIPTS = {
    "select": (
        2.6,
        [
            *(Cue(name, 0, 0.16, ("y",)) for name in ("parents", "dead", "left_behind")),
            *comb.CUES,
            Cue("dead", 0.62, 0.76, alpha=_SOLID),
            Cue("dying", 0.62, 0.76, alpha=0),
            Cue("left_behind", 0.76, 0.9, alpha=_SOLID),
            Cue("links", 0.76, 1, _PLACE),
            Cue("copies", 0.74, 0.8, alpha=0),
            Cue("copies", 0.76, 1, (*_PLACE, "size")),
        ],
    ),
    "move": (
        1.3,
        [Cue("tracks", 0, 1, _PLACE), Cue("moved", 0, 1, _PLACE), Cue("truth", 0, 1, _PLACE)],
    ),
    "weight": (
        2.0,
        [
            *(Cue(name, 0, 0.25, alpha=0) for name in ("observed", "reading", "rays", "rings")),
            *(Cue(name, 0.1, 0.45, alpha=0) for name in _LIKELIHOOD_LAYERS),
            *(Cue(name, 0.1, 0.45, ("y",)) for name in ("likelihood", "likelihood_edge")),
            Cue("drops", 0.3, 0.6, _PLACE),
            Cue("particles", 0.3, 0.6, _PLACE),
            Cue("particles", 0.6, 1, ("size",)),
        ],
    ),
}


def add_stage_layers(plot: Plot) -> None:
    for name in _LIKELIHOOD_LAYERS:
        plot.area(name, palette.OBSERVATION, 0.2, legend="likelihood")
    plot.line("likelihood_edge", palette.OBSERVATION, 1.4, 0.9)
    for name in "links", "tracks", "drops":
        plot.line(name, palette.QUIET, 1, 0.45)
    comb.add_comb_layers(plot)
    tip = "particle @number: weight @weight, @children children"
    plot.dots("dead", None, None, _FADED, tip=tip)
    plot.dots("left_behind", None, None, _FADED, tip=tip)
    plot.dots("parents", None, None, _SOLID, tip=tip)
    for name in "copies", "moved":
        plot.dots(name, None, None, _SOLID, tip="child @number of @parent: weight @weight")
    plot.dots("dying", palette.ALERT, 5.5, 0.8, marker="x", hollow=True, legend="no child")


def draw_stages(snapshot: Snapshot) -> Picture | None:
    """Return the animated plot of one stage of a filter step: resampling, moving or weighting.

    `snapshot.stage` says which. Return None for the initial particles, which no step led to.
    """
    stage, now, run = snapshot.stage, snapshot.main.cloud, snapshot.main.run
    before = now if snapshot.upcoming else snapshot.main.filter_run.checkpoints.previous
    if before is None:
        return None
    in_rows = snapshot.plane[0] == snapshot.plane[1]
    most = _MOST_IN_ROWS if in_rows else _MOST_IN_A_PLANE
    step = stage_picture(run.filter, run.setup, before, snapshot.upcoming or now, most)
    scene = (row_set if in_rows else plane_set)(snapshot, step)
    parents, layers = _particle_layers(step, scene, stage)
    if in_rows or stage == "select":
        layers |= comb.comb_layers(step, scene.strip, parents)
    if stage == "weight" and snapshot.picked in step.children:
        row = step.children.searchsorted(np.array([snapshot.picked]))
        layers["picked"] = {key: np.take(scene.weighted[key], row) for key in _PLACE}
    layers = {name: it for name, it in layers.items() if np.size(next(iter(it.values())))}
    ground = scene.drawing
    drawing = replace(ground, layers=ground.layers | layers)
    note = f"{before.t} → {step.after.t}, {stage}: {_caption(snapshot, step)}"
    off = off_the_axes(replace(ground, layers={"": parents}), "")
    if off or len(step.parents) < before.n_particles:
        note += f" {len(step.parents):,} parents are drawn{off}."
    if stage == "select":
        note += comb.remark(step)
        if snapshot.problem.recording and step.after.resampled:
            note += " The children's weights were not recorded, and are drawn equal."
    formulas = [] if snapshot.problem.recording else stage_formulas(run, step, stage)
    position = 3 * before.t + list(_SCRIPTS).index(stage)
    return Picture([drawing], note, script=Script(position, *_SCRIPTS[stage]), formulas=formulas)


def _particle_layers(
    step: StagePicture, scene: StageSet, stage: str
) -> tuple[Columns, dict[str, Columns]]:
    """Return (plot data of the old particles, layers to draw) for one stage of a filter step.

    `stage` is "select" (resampling), "move" or "weight". `scene` gives the particles' coordinates.
    A 1-D scene also shows the earlier stages, and a 2-D scene only this one.
    """
    before, after, mine = step.before, step.after, step.parent_of
    heaviest = max(step.selected.carried.max(), 1 / after.weighting.total)
    scale = dot_scale(before, len(step.parents), heaviest, scene.largest_dot)
    coloured = before.n_particles <= _MOST_COLOURED
    scale *= 1.35 if coloured else 1  # with few particles there is room for larger dots
    family = _COLOURS[step.parents % len(_COLOURS)] * coloured

    def sized(weights: Floats) -> Columns:
        return {"size": scale * np.sqrt(weights), "weight": weights}

    parents = scene.parents | sized(before.weights[step.parents])
    parents |= {"family": family, "number": step.parents, "children": step.offspring}
    living, origins = step.offspring > 0, _rows(parents, mine)
    child = {"family": family[mine], "number": step.children, "parent": step.parents[mine]}
    child |= sized(step.selected.carried[step.children])
    in_rows, layers = not scene.in_a_plane, {}
    if in_rows or stage == "select":
        layers["dead"] = _rows(parents, ~living)
        if before.n_particles <= _MOST_IN_ROWS:  # more crosses would hide the surviving particles
            layers["dying"] = _rows(scene.parents, ~living, _PLACE)
        start = {key: origins[key] for key in (*_PLACE, "size")}
        layers["copies"] = coming_from(start, scene.copies | child)
        layers["links"] = _growing_segments(origins, scene.copies)
    if in_rows or stage != "weight":
        layers["parents" if in_rows else "left_behind"] = _rows(parents, living)
    if stage == "move" or (in_rows and stage == "weight"):
        layers["moved"] = coming_from(_rows(scene.copies, keys=_PLACE), scene.moved | child)
        layers["tracks"] = _growing_segments(scene.copies, scene.moved)
    if stage == "weight":
        start = _rows(scene.moved, keys=_PLACE) | {"size": child["size"]}
        weighted = scene.weighted | child | sized(after.weights[step.children])
        layers["particles"] = coming_from(start, weighted | {"particle": step.children})
        if in_rows:
            layers["drops"] = _growing_segments(scene.moved, scene.weighted)
    return parents, layers


def _rows(columns: Columns, rows: object = slice(None), keys: tuple[str, ...] = ()) -> Columns:
    return {key: np.asarray(columns[key])[rows] for key in keys or columns}  # type: ignore[call-overload]


def _growing_segments(start: Columns, end: Columns) -> Columns:
    """Return plot data for line segments, animated to grow from `start` to `end`.

    Both hold arrays "x" and "y", with one point for each segment.
    """
    origin = start["x"], start["y"]
    return coming_from(segments(*origin, *origin), segments(*origin, end["x"], end["y"]))


def _caption(snapshot: Snapshot, step: StagePicture) -> str:
    before, after, setup = step.before, step.after, snapshot.main.run.setup
    if snapshot.stage == "move":
        return "each particle takes its own random step."
    if snapshot.stage == "weight":
        why = "by fit to the observation" if setup.observed[after.t] else "nothing was observed"
        return f"{why}; ESS {after.ess:,.1f}."
    if not after.resampled:
        return f"skipped at an ESS of {before.ess:,.1f}, so all go on with their weights."
    most = step.offspring.max()
    dead = f"{step.deaths:,} of {before.n_particles:,} {'dies' if step.deaths == 1 else 'die'}"
    return f"{dead}, and the most copied has {most:,} children." if most > 1 else f"{dead}."
