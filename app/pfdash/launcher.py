"""The `pfdash` command, which serves the dashboard from an installed package."""

import argparse
import gc
import os
import re
import sys
from collections.abc import Sequence
from urllib.parse import parse_qsl

from pfdash.arguments import add_host_arguments, host_from
from pfdash.server.host import Host
from pfdash.server.limits import MEGABYTE
from pfdash.warming import start_warming
from pfengine.cli.output import meter
from pfengine.core.parameters import Parameter
from pfengine.errors import FilterError, InputError
from pfengine.files.writing import check_outputs, replacing
from pfengine.usercode import load_model_class

_PROCESSES = Parameter(1, "processes that share the visitors (default 1)", at_least=1, at_most=64)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pfdash", description="Serve the particle-filter workbench.", allow_abbrev=False
    )
    parser.add_argument("--port", type=int, default=5006, help="(default 5006)")
    parser.add_argument("--address", default="127.0.0.1", help="0.0.0.0 lets other machines in")
    parser.add_argument(
        "--allow-websocket-origin",
        action="append",
        default=[],
        metavar="HOST[:PORT]",
        help="each name by which visitors reach this server, other than localhost",
    )
    parser.add_argument("--prefix", default="", metavar="PATH", help="serve under /PATH/, not /")
    parser.add_argument("--processes", default=1, metavar="P", help=_PROCESSES.meaning)
    parser.add_argument("--show", action="store_true", help="open the dashboard in a browser")
    group = parser.add_argument_group("a replay that needs no server")
    group.add_argument("--export", metavar="FILE.html", help="write it, and do not serve")
    group.add_argument("--link", metavar="QUERY", help="its run or lesson, as a dashboard URL")
    add_host_arguments(parser)
    return parser


def _checked_prefix(text: str) -> str:
    """Return the `--prefix` flag's `text` as "/path", or as "" for the root.

    Raise InputError if it is not a plain URL path, since Tornado reads it as a regex.
    """
    prefix = f"/{text.strip('/')}".rstrip("/")
    if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", prefix, re.ASCII):
        raise InputError(f"--prefix must be a plain path, such as /class/filters, not {text!r}.")
    return prefix


def _checked_processes(text: str) -> int:
    processes: int = _PROCESSES.check("--processes", text)
    if processes > 1 and not hasattr(os, "fork"):
        raise InputError("--processes needs a system that can fork, which Windows cannot.")
    return processes


def _stop_with(parent: int) -> None:
    """Stop this forked server when the process `parent` exits, so that it releases the port."""
    from tornado.ioloop import IOLoop, PeriodicCallback

    def stop_if_orphaned() -> None:
        if os.getppid() != parent:
            IOLoop.current().stop()

    PeriodicCallback(stop_if_orphaned, 500).start()


def _check_export(arguments: argparse.Namespace) -> None:
    if arguments.link is not None and arguments.export is None:
        raise InputError("--link goes with --export FILE.html.")
    given = {f"--{key}": getattr(arguments, key) for key in ("model", "data", "run")}
    inputs = {flag: path and str(path) for flag, path in given.items()}
    check_outputs(inputs, {"--export": arguments.export})


def _export(host: Host, link: str, path: str) -> None:
    from pfdash.reports.replay import replay_of_link  # a slow import

    query = link.rpartition("?")[2]
    if query and "=" not in query and "?" not in link and "/" not in link:
        raise InputError(f"--link takes settings such as 'lesson=one-step', not {link!r}.")
    with meter("Recording") as progress:
        html = replay_of_link(host, dict(parse_qsl(query)), progress).encode(errors="replace")
    with replacing(path) as stream:
        stream.write(html)
    print(f"Wrote {path} ({len(html) / 1e6:.1f} MB).", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        prefix = _checked_prefix(arguments.prefix)
        processes = _checked_processes(arguments.processes)
        _check_export(arguments)
        host = host_from(arguments)
        if host.model_file:
            load_model_class(host.model_file)
        if arguments.export is not None:
            _export(host, arguments.link or "", arguments.export)
            return 0
    except (InputError, FilterError) as error:
        print(f"pfdash: {error}", file=sys.stderr)
        return 2

    start_warming()
    import panel as pn  # a slow import, so it comes after the arguments are validated
    from tornado.process import task_id

    from pfdash.page import shared_views, visit

    shared_views()
    # Panel collects garbage after each closed tab; this excludes the libraries' objects
    gc.freeze()

    def page() -> object:
        return visit(host)

    local = [f"{name}:{arguments.port}" for name in ("localhost", "127.0.0.1")]
    command = os.getpid()
    try:
        server = pn.serve(
            {"/": page, "/app": page},
            title="pfengine",
            address=arguments.address,
            port=arguments.port,
            websocket_origin=local + arguments.allow_websocket_origin,
            websocket_max_message_size=max(20, 2 * host.limits.max_upload_mb) * MEGABYTE,
            prefix=prefix,
            num_procs=processes,
            start=False,
            verbose=False,
        )
    except KeyboardInterrupt:  # with several processes, the parent waits inside `serve`
        return 0
    except (OSError, OverflowError, ValueError) as error:
        where = f"{arguments.address}:{arguments.port}"
        print(f"pfdash: Cannot serve on {where}: {error}. Try another --port.", file=sys.stderr)
        return 1
    if processes > 1:
        _stop_with(command)
    if not task_id():  # the only process, or the first
        print(f"Serving at http://{arguments.address}:{server.port}{prefix}/", flush=True)
        if arguments.show:
            server.io_loop.add_callback(server.show, "/")
    server.start()
    server.io_loop.start()
    return 0
