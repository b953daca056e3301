"""Writing a file so that a failure leaves the old one as it was."""

import errno
import os
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from pfengine.errors import InputError

_TERMINATING_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)
]


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary stream whose content replaces the file at `path` if the block succeeds.

    The replacement is atomic, except that a pipe or device is written directly. An OSError other
    than BrokenPipeError is raised as InputError.
    """
    try:
        with replacing_or_os_error(path) as stream:
            yield stream
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _write_error(path, error) from None


@contextmanager
def replacing_or_os_error(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary stream whose content replaces the file at `path` if the block succeeds.

    The replacement is atomic, except that a pipe or device is written directly. A failed write
    raises OSError.
    """
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():  # a pipe or a device must stay what it is
        with target.open("wb") as stream:
            yield stream
        return
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    with _cleaning_up_before_termination():
        try:
            with draft.open("xb") as stream:
                yield stream
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def _cleaning_up_before_termination() -> Iterator[None]:
    """Let the block's `finally` clauses run before a signal ends the process.

    A signal that the program handles or ignores is left alone. Only the main thread can do this.
    """
    received: list[int] = []

    def unwind(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 1:  # a second signal must not interrupt the cleaning up
            raise SystemExit(128 + number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [
        it
        for it in _TERMINATING_SIGNALS
        if in_main_thread and signal.getsignal(it) == signal.SIG_DFL
    ]
    try:
        for number in numbers:
            signal.signal(number, unwind)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise an InputError if the path cannot be written. The file is not changed."""
    try:
        target = Path(path).expanduser()
        if target.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
        if target.is_file() or not target.exists():  # opening a pipe would end it for its reader
            tempfile.TemporaryFile(dir=target.resolve().parent).close()
    except (OSError, ValueError, RuntimeError) as error:
        raise _write_error(path, error) from None


def _write_error(path: str | os.PathLike[str], error: Exception) -> InputError:
    """Return the InputError that tells the user why the path cannot be written."""
    return InputError(f"Cannot write {str(path)!r}: {getattr(error, 'strerror', '') or error}.")


def check_outputs(inputs: Mapping[str, str | None], outputs: Mapping[str, str | None]) -> None:
    """Raise an InputError if an output path is not writable, or is an input or another output.

    The keys of both mappings are the labels, such as flags, that the message uses for the paths.
    """
    taken = {_file_identity(path): name for name, path in inputs.items() if path and _is_file(path)}
    for name, path in outputs.items():
        if path is None:
            continue
        check_writable(path)
        if taken.setdefault(_file_identity(path), name) != name:
            raise InputError(
                f"{name} would overwrite {path!r}, the file of {taken[_file_identity(path)]}."
            )


def _is_file(path: str) -> bool:
    return os.path.isfile(os.path.expanduser(path))  # noqa: PTH111, PTH113, these never raise


def _file_identity(path: str) -> object:
    """Return a key that is equal for any two paths to one file, such as a link and its target."""
    path = os.path.expanduser(path)  # noqa: PTH111
    if _is_file(path):
        status = Path(path).stat()
        return status.st_dev, status.st_ino
    return os.path.abspath(path)  # noqa: PTH100
