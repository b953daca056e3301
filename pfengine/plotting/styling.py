"""Gives the Bokeh figures that HoloViews makes the dashboard's fonts, ticks, legends and themes."""

from bokeh import models

from pfengine.plotting.charts import Chart
from pfengine.plotting.palette import AXIS_FONT, ON_DARK, QUIET

_LONGEST_LABEL = 60  # characters
_ZERO_WIDTH_SPACE = "\u200b"
_ON_LIGHT = {dark: light for light, dark in ON_DARK.items()}
_TEXT_ON_LIGHT, _TEXT_ON_DARK = "#4b5560", "#b6bfc9"
_PROJECTOR_EXTRA_PIXELS = 3  # added to each font size
_SMALL_CHART_HEIGHT = 250  # pixels; a lower chart gets fewer ticks

# Bokeh's own ticks are crowded, or missing, on a logarithmic axis of under a few decades.
_LOG_TICKS = """
const {start, end} = cb_data
const decades = Math.log10(end / start)
const ticks = []
if (!(decades > 0 && decades < 700)) return []
if (decades < 0.7) {  // nearly linear, so the ticks are evenly spaced
  const unit = 10 ** Math.floor(Math.log10((end - start) / most))
  const step = unit * [1, 2, 5, 10].find((it) => (end - start) / unit / it < most + 0.5)
  for (let k = 0; k < most + 2; k++) ticks.push((Math.floor(start / step) + k) * step)
} else {
  const choices = [[1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3]]
  const multiples = choices.find((it) => it.length * decades < most + 0.5) ?? [1]
  const stride = Math.ceil(decades / most)
  const first = stride * Math.floor(Math.log10(start) / stride)
  for (let power = first; 10 ** power <= end; power += stride)
    ticks.push(...multiples.map((it) => it * 10 ** power))
}
return ticks.filter((it) => start <= it && it <= end)
"""
# Digits are grouped only from 10,000 up, so that a year has no comma.
_TICK_LABEL = """
const rounded = Number(tick.toPrecision(12))
const size = Math.abs(rounded)
if (size && (size < 1e-3 || size >= 1e7)) return rounded.toExponential()
const format = {maximumSignificantDigits: 12, useGrouping: size >= 1e4}
return size ? rounded.toLocaleString("en", format) : "0"
"""
# Bokeh cuts off a legend that is wider than its chart. This gives it as many columns as fit.
_WRAP_LEGEND = """
const context = document.createElement("canvas").getContext("2d")
context.font = `${legend.label_text_font_size} ${legend.label_text_font}`
const beside_text = legend.glyph_width + legend.label_standoff + legend.spacing
const widths = legend.items.map((it) => context.measureText(it.label.value).width + beside_text)
const total_width = (count) => {
  const columns = Array(count).fill(0)
  widths.forEach((width, k) => { columns[k % count] = Math.max(columns[k % count], width) })
  return columns.reduce((sum, width) => sum + width, 0)
}
let count = Math.max(widths.length, 1)
while (count > 1 && total_width(count) > cb_obj.inner_width) count--
legend.ncols = count
"""


def as_plain_text(text: str) -> str:
    """Return a user's label, shortened if long, in a form that is drawn literally.

    Bokeh would read `$$...$$` or `\\(...\\)` as TeX, and HoloViews refuses a leading underscore.
    """
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL - 1]}…"
    text = text.replace("$", f"${_ZERO_WIDTH_SPACE}").replace("\\", f"\\{_ZERO_WIDTH_SPACE}")
    return _ZERO_WIDTH_SPACE + text if text.startswith("_") else text


def style_figure(figure: models.Plot, chart: Chart) -> None:
    """Set the title, borders, fonts, ticks and legend of the figure that draws the chart."""
    figure.update(background_fill_color=None, border_fill_color=None, outline_line_color=None)
    figure.update(min_border_left=68, min_border_right=20, min_border_top=6)
    figure.toolbar.logo = None
    figure.output_backend = "canvas"  # WebGL is slower for so few points
    figure.js_on_event("doubletap", models.CustomJS(code="cb_obj.origin.reset.emit()"))
    figure.title.update(text=as_plain_text(chart.title), text_font=AXIS_FONT)
    figure.grid.grid_line_color = QUIET
    figure.grid.grid_line_alpha = 0.15
    for axis in figure.axis:
        axis.update(axis_line_color=QUIET, major_tick_line_color=QUIET, minor_tick_line_color=None)
        axis.update(axis_label_text_font=AXIS_FONT, major_label_text_font=AXIS_FONT)
        axis.update(axis_label_text_font_size="12px", axis_label_text_font_style="normal")
        axis.update(major_tick_in=0, major_tick_out=3, axis_label_standoff=3)
    _set_ticks(figure, chart)
    for legend in figure.legend:
        _style_legend(legend)
        wrap = models.CustomJS(args={"legend": legend}, code=_WRAP_LEGEND)
        figure.js_on_change("inner_width", wrap)


def _set_ticks(figure: models.Plot, chart: Chart) -> None:
    """Set the positions and labels of the ticks on the numeric axes of the figure."""
    is_small = chart.height < _SMALL_CHART_HEIGHT
    for axis in figure.axis:
        if isinstance(axis, models.DatetimeAxis):
            continue
        axis.formatter = models.CustomJSTickFormatter(code=_TICK_LABEL)
        if isinstance(axis, models.LogAxis):
            most = 4 if is_small else 8
            axis.ticker = models.CustomJSTicker(args={"most": most}, major_code=_LOG_TICKS)
        elif is_small:
            axis.ticker.desired_num_ticks = 4
    if chart.x_ticks:
        figure.xaxis.ticker = list(chart.x_ticks)
    figure.xgrid.ticker = figure.xaxis.ticker
    figure.ygrid.ticker = figure.yaxis.ticker


def _style_legend(legend: models.Legend) -> None:
    """Make the legend compact and frameless, and let a click on an entry hide its series."""
    legend.update(background_fill_alpha=0, border_line_color=None, padding=0, margin=2, spacing=10)
    legend.update(label_text_font=AXIS_FONT, label_text_font_size="12px", location="top_left")
    legend.update(glyph_height=14, glyph_width=18, label_height=14, click_policy="hide")
    legend.update(inactive_fill_color=QUIET, inactive_fill_alpha=0.4)


def apply_theme(figure: models.Plot, dark: bool, projector: bool = False) -> None:
    """Recolour the figure for the light or dark theme, with larger text for a projector."""
    extra = _PROJECTOR_EXTRA_PIXELS if projector else 0
    small, usual, large = (f"{size + extra}px" for size in (11, 12, 13))
    replacements = ON_DARK if dark else _ON_LIGHT
    text_colour = _TEXT_ON_DARK if dark else _TEXT_ON_LIGHT
    for model in figure.references():
        if isinstance(model, models.Glyph):
            for name in {"line_color", "fill_color", "text_color"} & set(model.properties()):
                colour = getattr(model, name)
                if isinstance(colour, str) and colour in replacements:
                    setattr(model, name, replacements[colour])
        elif isinstance(model, models.Axis):
            model.update(axis_label_text_color=text_colour, major_label_text_color=text_colour)
            model.update(axis_label_text_font_size=usual, major_label_text_font_size=small)
        elif isinstance(model, models.Legend):
            model.update(label_text_color=text_colour, label_text_font_size=usual)
        elif isinstance(model, models.Title):
            model.update(text_color=text_colour, text_font_size=large)
