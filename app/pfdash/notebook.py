"""The dashboard inside a notebook."""

from __future__ import annotations

import asyncio
import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from bokeh.resources import Resources

from pfdash.page import Page
from pfdash.server.host import Host
from pfdash.state.settings import GIVEN, OWN_MODEL, Settings
from pfdash.tabs.data import model_for
from pfdash.ui.panel_private import Component
from pfdash.ui.widgets import column
from pfengine.core.cloning import changed_attributes
from pfengine.core.parameters import Configurable, Parameter
from pfengine.data import DATASETS, load_data
from pfengine.errors import InputError
from pfengine.models import MODELS, Model, as_engine_model
from pfengine.plotting.rendering import prepare_notebook

_HEIGHT = Parameter(720, "the dashboard's height, in pixels", at_least=300)


class Greeter(Component):
    """A hidden component that pings the notebook's kernel until it answers.

    A notebook gives no signal when its channel opens. The kernel answers with Bokeh's MathJax, for
    the equations, which Panel would otherwise fetch from a CDN.
    """

    script = "greeter.js"


class NotebookPage(Page):
    """The dashboard in a notebook.

    All messages are sent from the kernel's event loop, since a notebook sends each in several parts
    that threads could interleave.
    """

    def __init__(self, host: Host, query: Mapping[str, str], height: int) -> None:
        super().__init__(host, query, height)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._callers: set[str] = set()
        self._greeter = Greeter(width=0, height=0, margin=0)
        self._greeter.on_msg(lambda event: self.connect(event.data))
        self._layout = column(self._shell, self._greeter)

    def __panel__(self) -> Any:
        return self._layout

    def connect(self, caller: str) -> None:
        """Answer the browser's first ping: record the event loop, send MathJax and start the run.

        `caller` identifies the sender, whose later pings are ignored. This runs on the thread that
        handles the browser's messages, which may not be the cell's.
        """
        if caller in self._callers:  # repeated pings queue up while a cell is running
            return
        self._callers.add(caller)
        with suppress(RuntimeError):
            self._loop = asyncio.get_running_loop()
        self._greeter.send(Resources(mode="inline", components=["bokeh-mathjax"]).js_raw[0])
        self._connect()

    def _send(self, message: dict[str, Any]) -> None:
        self._schedule(partial(self._shell.send, message))

    def _schedule(self, action: Callable[[], None]) -> None:
        if not self._loop:
            action()
            return
        try:
            self._loop.call_soon_threadsafe(action)
        except RuntimeError:  # the kernel has shut down
            self.store.close()


def dashboard(
    model: Any = None, data: Any = None, *, height: int = _HEIGHT.default, **settings: object
) -> NotebookPage:
    """Return the dashboard, for display as the last value of a notebook's cell.

    Parameters
    ----------
    model : str, model or class, optional
        A built-in model's name, or a model or its class.
    data : optional
        Whatever `load_data` takes. Without it, the model is simulated.
    height : int
        In pixels.
    **settings
        The keys of the dashboard's URL, such as filter, particles, seed and t, and the parameters
        of the model, the filter and the rule.

    Returns
    -------
    NotebookPage
        It shows itself in Jupyter.

    Examples
    --------
    >>> page = dashboard("local-level", "nile", particles=500, height=700)
    >>> page.store.close()
    """
    height, start = _HEIGHT.check("height", height), settings.pop("t", None)
    own, query = _model_settings(model)
    host = Host(model=own)
    if isinstance(data, str) and data.lower() in DATASETS:
        query["data"] = data.lower()
    elif data is not None:
        host, query["data"] = replace(host, data=load_data(data)), GIVEN
    if host.data is not None:
        width = host.data.observations.shape[1]
        if model is None:
            query |= model_for(Settings({"model": "local-level"}), width) or {
                "model": "local-level"
            }
    checked = Settings(own_model=own).changed(query | settings)
    if host.data is not None:
        source: Any = checked.kind("model")(**checked.values_of("model"))
        as_engine_model(source, host.data.observations.shape[1])
    texts = {key: str(value) for key, value in checked.chosen().items()}
    if start is not None:
        texts["t"] = str(Parameter(0, at_least=0).check("t", start))
    prepare_notebook()
    return NotebookPage(host, texts, height)


def _model_settings(model: Any) -> tuple[type[Configurable] | None, dict[str, object]]:
    """Return (custom model class, dashboard settings) that make the dashboard open with `model`.

    `model` is None, a built-in model's name, or a `Model` or its class. The returned class is None
    when the settings alone suffice, as for a built-in model.
    """
    if model is None or isinstance(model, str):
        return None, {} if model is None else {"model": model}
    if isinstance(model, type) and issubclass(model, Model):
        model = model()
    if not isinstance(model, Model):
        raise InputError(
            f"A model is a built-in model's name, or a pfengine.Model or its class, not {model!r}."
        )
    if MODELS.get(model.name) is type(model) and not changed_attributes(model):
        return None, {"model": model.name} | {f"model.{k}": v for k, v in model.values.items()}
    # pass it uncompiled, so that the dashboard's switch can turn compiling off
    if model._compilation:
        model = copy.copy(model)
        model._compilation = None
        return _factory_class_for(model), {"model": OWN_MODEL, "compile": True}
    return _factory_class_for(model), {"model": OWN_MODEL}


def _factory_class_for(model: Model) -> type[Configurable]:
    """Return a class whose constructor takes parameter values and returns `model` with them.

    The dashboard builds a model by calling its class with parameter values alone. With the model's
    real class, that would lose other constructor arguments, such as matrices.
    """

    def make(_: type, **values: object) -> Model:
        return model if values == model.values else model.with_values(**values)

    defaults = {key: replace(it, default=model.values[key]) for key, it in model.parameters.items()}
    described: dict[str, object] = {
        "name": model.name or type(model).__name__,
        "__doc__": type(model).__doc__,
    }
    if hasattr(model, "default_steps"):
        described["default_steps"] = model.default_steps
    return type("GivenModel", (Configurable,), {"__new__": make, **described, **defaults})
