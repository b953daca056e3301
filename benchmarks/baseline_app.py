"""The page's yardstick: six HoloViews DynamicMaps on Pipes, with one frame in flight."""

import holoviews as hv
import numpy as np
import panel as pn

hv.extension("bokeh")
rng, step = np.random.default_rng(0), pn.widgets.IntInput(value=0, visible=False)
drawn = pn.widgets.IntInput(value=0, visible=False)


def fresh_data() -> list[object]:
    line = np.arange(200)
    return [
        rng.random((2000, 2)),
        rng.random((2000, 4)),
        np.histogram(rng.random(2000), 40, (0, 1), density=True),
        *((line, rng.random(200)) for _ in range(3)),
    ]


def advance(_: object) -> None:
    with pn.io.hold():
        for pipe, data in zip(pipes, fresh_data(), strict=True):
            pipe.send(data)
        step.value += 1


pipes = [hv.streams.Pipe(data=data) for data in fresh_data()]
kinds = hv.Points, hv.Segments, hv.Histogram, hv.Curve, hv.Curve, hv.Curve
maps = [
    hv.DynamicMap(lambda data, kind=kind: kind(data), streams=[pipe]).opts(width=380, height=370)
    for kind, pipe in zip(kinds, pipes, strict=True)
]
# The plots repaint in the animation frame after their data arrive; the next one asks for more.
step.jscallback(
    args={"drawn": drawn},
    value="requestAnimationFrame(() => requestAnimationFrame(() => {"
    "window.framesDrawn = cb_obj.value; drawn.value = cb_obj.value }))",
)
drawn.param.watch(advance, "value")
start = pn.widgets.Button(label="Play", on_click=advance)
panes = [pn.pane.HoloViews(plot, linked_axes=False) for plot in maps]
pn.Column(start, step, drawn, pn.GridBox(*panes, ncols=3)).servable()
