"""The Data tab: upload a table, see how it was read, and filter it; or open a recorded run."""

from dataclasses import dataclass, replace
from typing import Any

import panel as pn

from pfdash.playback.store import Store
from pfdash.server.limits import MEGABYTE, Limits
from pfdash.state.settings import RECORDED, UPLOADED, Settings
from pfdash.tabs import parts
from pfdash.tabs.chart_rows import ChartRows
from pfdash.tabs.data_options import DataOptions, as_control
from pfdash.tabs.transfer import Upload
from pfdash.ui.controls import Field
from pfdash.ui.task import Background
from pfdash.ui.widgets import STYLED, Text, button, column, reveal
from pfengine.core.parameters import Parameter
from pfengine.data import Data, Table, read_table
from pfengine.data.cells import WarningNote
from pfengine.data.option_text import options_formatted_by
from pfengine.data.rows import row_filter
from pfengine.errors import FilterError, InputError
from pfengine.files import Recording, open_run
from pfengine.files.formats import is_run_file
from pfengine.models import as_engine_model
from pfengine.plotting.charts import Chart, TimeAxis
from pfengine.plotting.observations import MOST_COMPONENTS, most_observed
from pfengine.plotting.palette import OBSERVATION, SERIES_COLOURS
from pfengine.plotting.rendering import to_figure

_COLOURS = (OBSERVATION, *SERIES_COLOURS[1:MOST_COMPONENTS])
_PREVIEW_ROWS, _PREVIEW_COLUMNS, _OFFERED_COLUMNS = 6, 12, 300
_NOTES_SHOWN = 12
_TITLE_ROWS = 1000  # rows that a file may have besides its steps
_PRICES_MESSAGE = (
    "These values are all positive, like prices, and the stochastic-volatility model is one of "
    "returns. Tick Take log returns, or choose another model."
)
_NO_FAULTS = dict.fromkeys(("outlier_at", "gap_at", "jump_at", "dragged"))


def model_for(settings: Settings, width: int) -> dict[str, object]:
    """Return the changes of settings needed to filter data with `width` observed columns.

    They are {} if the current model accepts such data, and otherwise select a linear-Gaussian
    model.
    """
    try:
        source: Any = settings.kind("model")(**settings.values_of("model"))
        as_engine_model(source, width)
    except (InputError, FilterError):
        return {"model": "linear-gaussian", "model.dim": width}
    return {}


def _missing_inputs_message(settings: Settings, data: Data) -> str:
    """Return a message if the data have fewer inputs than the sidebar's model takes, or else ""."""
    try:
        source: Any = settings.kind("model")(**settings.values_of("model"))
        model = as_engine_model(source)
    except (InputError, FilterError):
        return ""
    if len(data.input_names) >= len(model.input_names):
        return ""
    return (
        f"The model takes the inputs {', '.join(model.input_names)}. "
        f"Choose a column for each under {as_control('inputs', None)}."
    )


def _looks_like_prices(settings: Settings, data: Data) -> bool:
    """Return whether prices seem to be given to the stochastic-volatility model, not returns.

    That is so if it is the chosen model, and `data` are one all-positive series of 10 or more
    steps.
    """
    one_series = data.observations.shape[1] == 1 and len(data) >= 10
    positive = not (data.observations <= 0).any()
    return settings["model"] == "stochastic-volatility" and one_series and positive


def _column_names(data: Data) -> tuple[str, ...]:
    """Return the names of the observed columns, which are numbered if the data have none."""
    return data.columns or tuple(f"column {k + 1}" for k in range(data.observations.shape[1]))


def _title(name: str, data: Data) -> str:
    """Return the heading of the data's chart: the file's name and its number of steps."""
    width = data.observations.shape[1]
    part = f"; {len(_COLOURS)} of its {width} columns are drawn" if width > len(_COLOURS) else ""
    return f"{name}, {len(data):,} steps{part}"


def _notes_text(data: Data, warned: bool) -> str:
    """Return the notes made while reading `data`, and the credit for its source, one to a line.

    If `warned` is true, warnings are left out, since they are already shown above the chart.
    """
    notes = [note for note in data.notes if not (warned and isinstance(note, WarningNote))]
    return "\n".join([*notes[:_NOTES_SHOWN], data.credit]).strip()


def draw(data: Data) -> Any:
    """Return a Bokeh figure of the observed columns with the fewest missing values, over time."""
    time, names = TimeAxis.of(data), _column_names(data)
    series = []
    for k, colour in zip(most_observed(data.observations), _COLOURS, strict=False):
        values = data.observations[:, k]
        series.append(time.line(values, names[k], colour, width=1, opacity=0.7))
        series.append(time.points(values, names[k], colour, size=4))
    return to_figure(Chart("", time.label, "observation", series, height=300))


@dataclass(frozen=True)
class Reading:
    """The outcome of reading an uploaded file: its parsed table, filter data and preview chart.

    `data` is None if the file was refused. `problem` holds the reason, or else any warnings.
    """

    name: str
    table: Table | None = None
    columns: tuple[str, ...] = ()
    data: Data | None = None
    figure: Any = None
    problem: str = ""  # a refusal or, if there are data, the reader's warnings
    needs_options: bool = False  # whether the problem refers to one of the folded options


@dataclass(frozen=True)
class Request:
    """An uploaded file, with the options that the user has chosen for reading it."""

    name: str
    content: bytes
    form: dict[str, Any]
    picks: dict[str, list[str]]
    row_conditions: list[str]
    columns: tuple[str, ...] | None
    transform: str
    demean: bool


def read(request: Request, table: Table | None, limits: Limits) -> Reading:
    """Read the uploaded file in `request`, and return its data and chart, or why it was refused.

    `table` is an earlier parse of the file to reuse, or None to parse it again.
    """
    name, columns = request.name, request.columns
    advised: list[str] = []

    def name_control(option: str, value: Any) -> str:
        advised.append(option)
        return as_control(option, value)

    try:
        with options_formatted_by(name_control):
            if table is None:
                rows, size = limits.max_steps + _TITLE_ROWS, limits.max_unpacked_mb * MEGABYTE
                table = read_table(
                    request.content, name, max_rows=rows, max_unpacked_bytes=size, **request.form
                )
            # Another header or sheet has other names.
            known = {*table.names, "none"}
            picks = {
                k: [n for n in names if n in known] or None for k, names in request.picks.items()
            }
            if columns and not set(columns) <= known:
                columns = None
            wanted, columns = columns, table.value_columns if columns is None else columns
            limits.check_size(1, 1, len(columns))
            where = row_filter(request.row_conditions)
            data = table.to_data(wanted, request.transform, request.demean, where=where, **picks)
        limits.check_size(1, *data.observations.shape)
    except InputError as error:
        return Reading(
            name, table, columns or (), problem=f"{name}: {error}", needs_options=bool(advised)
        )
    warnings = " ".join(note for note in data.notes if isinstance(note, WarningNote))
    return Reading(name, table, data.columns, data, draw(data), warnings, bool(warnings))


def _read_recording(name: str, content: bytes, limits: Limits) -> Recording:
    """Return the recorded run in an uploaded file, within the server's limits."""
    try:
        recording = open_run(content, **limits.for_recordings())
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    return replace(recording, data=replace(recording.data, name=name))


class DataTab:
    def __init__(self, store: Store) -> None:
        self._store, self._limits = store, store.host.limits
        self._file: tuple[str, bytes] | None = None
        self._reading: Reading | None = None
        self._in_use: Data | None = None
        self._chosen: tuple[str, ...] | None = None
        self._table: Table | None = None
        self._pending: tuple[Data, str] | None = None  # what to say once these data are accepted
        self._message, self._title = Text(tone="alert"), Text(tone="strong")
        self._notes = Text()
        self._reader = Background(store, self._show_reading, self._message.show)
        self._opener = Background(store, self._use_recording, self._message.show)
        self._preview, self._charts = parts.TextTable(wide=False), ChartRows(store)
        self._options = DataOptions(self._change_roles, self._parse_again)
        self._returns = Field("Take log returns", Parameter(False), self._read)
        self._demean = Field("Subtract the mean", Parameter(False), self._read)
        scrolling = {"max-height": "130px", "overflow": "hidden auto", "overflow-wrap": "anywhere"}
        self._columns = pn.widgets.CheckBoxGroup(
            sizing_mode="stretch_width", styles=scrolling, **STYLED
        )
        self._columns.param.watch(self._choose_columns, "value")
        self._use = button("Use this data", self._use_data, primary=True)
        self._choices = column(
            self._use,
            Text("Columns to observe", "strong"),
            self._columns,
            self._returns,
            self._demean,
            self._options.layout,
            visible=False,
        )
        formats = (
            "CSV and other text, xlsx, JSON, GPX, .npy or Parquet, also in .gz or .zip, up to "
            f"{self._limits.max_upload_mb:,} MB. One row is one step, and an empty cell is a "
            "missing observation.\n\n"
            "A recorded run, ours or another filter's, opens in the live views: an .npz, a .mat, "
            "or a CSV with columns for weight and ancestor."
        )
        controls = [
            parts.heading("Data", "Filter a series of your own, or step through a recorded run."),
            Upload(self._limits, self._receive, self._message.show),
            self._choices,
            Text(formats),
        ]
        results = [self._message, self._title, self._charts.layout, self._preview, self._notes]
        self.layout = parts.side_by_side(controls, results, width=270)
        store.watch(self._follow_store)

    def _follow_store(self) -> None:
        """Update the Data tab after a change of settings.

        Once uploaded data are in use, announce any change of model that they forced. While no file
        is uploaded, preview the data that the sidebar selects.
        """
        store, data = self._store, self._store.problem.data
        if self._pending and store.files.uploaded is self._pending[0]:
            store.player.tell(self._pending[1], "info")
            self._pending = None
        if not self._file and store.settings["tab"] == "data" and data is not self._in_use:
            self._in_use = data
            self._reader.run(lambda _: Reading(f"In use: {data.name}", None, (), data, draw(data)))

    def _receive(self, name: str, content: bytes) -> None:
        """Open an uploaded file: as a recorded run if it is one, and otherwise as a table."""
        self._message.show("")
        if is_run_file(name, content):
            self._opener.run(lambda _: _read_recording(name, content, self._limits))
            return
        self._file, self._chosen = (name, content), None
        for option in self._options, self._returns, self._demean:
            option.reset()
        self._title.show(f"Reading {name}")
        self._parse_again()

    def _choose_columns(self, event: Any) -> None:
        """Read the table again with the columns that the user has ticked."""
        if self._reading:  # and not while the list is being filled
            self._chosen = tuple(name for name in self._columns.options if name in event.new)
            self._read()

    def _change_roles(self) -> None:
        """Read the upload again after its time, input or truth columns or row filter change.

        A column given one of those roles is first removed from the user's choice of observed
        columns.
        """
        if self._chosen is not None:
            picked = {name for names in self._options.picks().values() for name in names}
            self._columns.value = [name for name in self._chosen if name not in picked]
        self._read()

    def _parse_again(self) -> None:
        """Discard the parsed table, and read the uploaded file from its bytes."""
        self._table = None
        self._read()

    def _read(self) -> None:
        """Start reading the uploaded file with the current options, on a background thread."""
        if not self._file:
            return
        options, table = self._options, self._table
        request = Request(
            *self._file,
            options.form(),
            options.picks(),
            options.row_conditions(),
            self._chosen,
            "log-returns" if self._returns.value else "none",
            self._demean.value,
        )
        self._use.disabled = True
        self._reader.run(lambda _: read(request, table, self._limits))

    def _show_reading(self, reading: Reading) -> None:
        """Show a file's columns, chart, first rows and notes, or the reason why it was refused."""
        self._reading, self._table, data = None, reading.table, reading.data
        names = reading.table.names if reading.table is not None else ()
        offered = list(names[:_OFFERED_COLUMNS])
        if names:
            self._options.offer(offered)
        # Otherwise the checkboxes are left alone: the user's next click may be on its way.
        if self._chosen is None or offered != self._columns.options:
            ticked = [name for name in reading.columns if name in offered]
            self._columns.param.update(options=offered, value=ticked)
        self._reading, self._choices.visible = reading, bool(self._file)
        self._use.disabled = data is None
        if self._file:
            settings = self._store.settings
            missing_inputs = _missing_inputs_message(settings, data) if data else ""
            prices = _PRICES_MESSAGE if data and _looks_like_prices(settings, data) else ""
            self._message.show("\n".join(filter(None, [reading.problem, missing_inputs, prices])))
            if missing_inputs or reading.needs_options:
                self._options.unfold()
        self._title.show(_title(reading.name, data) if data else "")
        self._charts.show([reading.figure] if data else [])
        self._notes.show(_notes_text(data, reading.problem != "") if data else "")
        reveal(self._preview, False)
        if reading.table is not None:
            self._show_rows(names, reading.table.preview(_PREVIEW_ROWS))
        elif data:
            first = enumerate(data.observations[:_PREVIEW_ROWS])
            rows = [[str(t), *(parts.number(value, ".6g") for value in row)] for t, row in first]
            self._show_rows(("t", *_column_names(data)), rows)

    def _show_rows(self, names: tuple[str, ...], rows: list[list[str]]) -> None:
        """Show the first `_PREVIEW_COLUMNS` columns of `rows`, headed `names`, as a preview."""
        self._preview.show(names[:_PREVIEW_COLUMNS], (row[:_PREVIEW_COLUMNS] for row in rows))

    def _use_data(self) -> None:
        """Switch to the live views, and run the filter on the uploaded data.

        A linear-Gaussian model is selected if the current one cannot take that many observed
        columns.
        """
        if self._use.disabled or not self._reading or not (data := self._reading.data):
            return
        width, settings = data.observations.shape[1], self._store.settings
        if model := model_for(settings, width):
            words = f"To fit the columns, the model was set to linear-gaussian with dim = {width}."
            data = replace(data, notes=(words, *data.notes))  # the next change clears a notice
            self._pending = data, words
        values = {"data": UPLOADED, "tab": "live", **_NO_FAULTS, **model}
        self._store.update(values, files={"uploaded": data})

    def _use_recording(self, recording: Recording) -> None:
        """Make an uploaded recording of a filter run the current run, and open the Live tab."""
        values = {"data": RECORDED, "tab": "live", "b.particles": None}
        self._store.update(values, files={"recording": recording})


def build(store: Store) -> pn.Column:
    return DataTab(store).layout
