"""Assembling the dashboard for one visitor."""

import json
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any
from urllib.parse import parse_qsl

import panel as pn
from bokeh.embed import json_item
from panel.io.resources import LOCAL_DIST

from pfdash.arguments import parse_host
from pfdash.bokeh_private import send_without_delay
from pfdash.contents import TABS
from pfdash.live.views import View, make_views
from pfdash.playback.feed import Feed
from pfdash.playback.playhead import COMMANDS
from pfdash.playback.store import Store
from pfdash.server.host import Host
from pfdash.server.quiet_log import quieten_log
from pfdash.state.session_builder import Change, SessionBuilder
from pfdash.state.welcome import WELCOME
from pfdash.tabs import build_tab
from pfdash.ui import diagnosis
from pfdash.ui.layout import workbench_layout
from pfdash.ui.shell import Shell
from pfdash.ui.sidebar import SECTIONS, sidebar_items
from pfdash.ui.widgets import Text, column
from pfengine.errors import InputError


@cache
def shared_views() -> tuple[list[View], str]:
    """Return (the Live tab's `View` objects, their Bokeh figures as JSON), built only once.

    All visitors share them, since building the figures for each would be nine tenths of the cost of
    a visit.
    """
    views = make_views()
    return views, json.dumps([json_item(plot.figure) for view in views for plot in view.plots])


class Page(pn.viewable.Viewer):
    def __init__(self, host: Host, query: Mapping[str, str], height: int | None = None) -> None:
        """Build one visitor's dashboard, from the server's configuration and a URL's `query`.

        The filter run starts only when the browser connects. With a `height` in pixels, the
        dashboard is embedded, as in a notebook, and leaves the browser's URL alone.
        """
        super().__init__()
        (views, figures), builder = shared_views(), SessionBuilder(host)
        self._diagnosis, self._tab_area = column(), column()
        self._built_tabs: dict[str, Any] = {}
        sections = [
            {"title": it.title, "open": it.open, "group": it.group, "has_items": bool(it.items)}
            for it in SECTIONS
        ]
        tabs = [("live", "Live"), *TABS.items(), ("lessons", "Lessons")]
        lessons = builder.course.lessons
        layout = workbench_layout(views, lessons, sections, tabs, owns_page=height is None)
        self._shell = Shell(
            self._receive,
            layout=layout,
            figures=figures,
            diagnosis=self._diagnosis,
            tab_area=self._tab_area,
            sizing_mode="stretch_width" if height else "stretch_both",
            height=height,
            margin=0,
        )
        self._document = pn.state.curdoc
        self._scheduled: deque[Callable[[], None]] = deque()
        feed = Feed(
            views, builder.course, lambda it: sidebar_items(it, builder.files, host), self._send
        )
        self.store = Store(builder, feed, self._schedule)
        self.store.watch(self._show_tab)
        self._query: Mapping[str, str] | None = query

    def __panel__(self) -> Shell:
        return self._shell

    def _send(self, message: dict[str, Any]) -> None:
        self._shell.send(message)

    def _schedule(self, action: Callable[[], None]) -> None:
        if self._document and self._document.session_context:
            # Bokeh may reorder callbacks that are added while the document is on hold.
            self._scheduled.append(action)
            self._document.add_next_tick_callback(self._run_scheduled)
        else:
            action()

    def _run_scheduled(self) -> None:
        """Run and remove the callbacks queued for Bokeh's event loop, oldest first."""
        for _ in range(len(self._scheduled)):
            self._scheduled.popleft()()

    def _connect(self) -> None:
        send_without_delay(self._document)
        self.store.player.connect()
        # Start the run only now: link previews and crawlers fetch the HTML but never connect.
        if self._query is not None:
            query, self._query = self._query, None
            self.store.player.start(query)

    def _show_tab(self) -> None:
        name = self.store.settings["tab"]
        if name in TABS and name not in self._built_tabs:
            self._built_tabs[name] = column(build_tab(name, self.store))
            self._tab_area.append(self._built_tabs[name])
        for other, tab in self._built_tabs.items():
            tab.visible = other == name

    def _receive(self, message: Any) -> None:
        """Dispatch a message from the browser. Unrecognised messages are ignored."""
        match message:
            case {"command": "ready"}:
                self._connect()
            case {"command": "ping"}:
                self._send({"alive": True})
            case {"address": str(address)}:
                self.store.player.change(Change(address=dict(parse_qsl(address))))
            case {"command": "drawn"}:
                self.store.player.acknowledge()
            case {"command": str(name), "numbers": list(numbers)} if _is_command(name, numbers):
                self.store.player.command(name, *numbers)
            case {"key": str(key), "value": str(value)}:
                self.store.update({key: value.strip() or None})
            case {"reload": True}:
                self.store.update({}, reload_model=True)
            case {"open": "diagnosis"} if not self._diagnosis.objects:
                self._diagnosis.append(diagnosis.build(self.store))


def _is_command(name: str, numbers: list[Any]) -> bool:
    return name in COMMANDS and list(map(type, numbers)) == [int] * COMMANDS[name].numbers


def visit(host: Host) -> Page:
    """Return a dashboard for the current HTTP request, set up from its URL."""
    quieten_log()
    # With several processes, the websocket may reach one that did not serve the HTML. There Panel
    # would link its style sheets to a CDN.
    pn.state.curdoc.template_variables["dist_url"] = LOCAL_DIST
    arguments = pn.state.session_args
    query = {key: texts[-1].decode(errors="replace") for key, texts in arguments.items()}
    page = Page(host, query if query or host.has_own_opening else WELCOME)
    pn.state.on_session_destroyed(lambda _: page.store.close())
    return page


def visit_with_arguments(arguments: Sequence[str]) -> Any:
    """Return a dashboard configured by the flags after `panel serve --args`.

    If the flags are invalid, return a pane with the error, since the server has already started.
    """
    try:
        return visit(parse_host(tuple(arguments)))
    except InputError as error:
        return Text(f"This server was started with a mistake. {error}", "plain", margin=20)
