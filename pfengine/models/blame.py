"""Turning an exception in a user's code into one message that shows their own line."""

import linecache
import traceback
from pathlib import Path

from pfengine.errors import InputError

# sys.exit() in a model must not end the server that runs it.
USER_FAULTS = (Exception, SystemExit)
_OUR_FOLDER = str(Path(__file__).parents[1])


def explain(error: BaseException) -> str:
    """Return a one-line description of an exception, with the line of user code that caused it."""
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        what = f"{type(error).__name__}: {error.msg}"
        return what + _place(error.filename, error.lineno, error.text or "")
    if isinstance(error, SystemExit):
        what = f"the code called exit({'' if error.code is None else repr(error.code)})"
    elif isinstance(error, InputError):
        what = str(error)
    else:
        what = f"{type(error).__name__}: {error}"
    what = " ".join(what.split())[:400]
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_code.co_filename.startswith((_OUR_FOLDER + "/", _OUR_FOLDER + "\\"))
    ]
    if not frames:
        return what
    # The first frame outside pfengine is in the user's file. Deeper frames in other files are
    # libraries.
    file, line = [frame for frame in frames if frame[0] == frames[0][0]][-1]
    return what + place(file, line)


def place(file: str, line: int) -> str:
    """Return " (file, line N: source text)", for appending to an error message."""
    linecache.checkcache(file)
    return _place(file, line, linecache.getline(file, line))


def _place(file: str, line: int, text: str) -> str:
    shown = f": {text.strip()[:200]}" if text.strip() else ""
    return f" ({Path(file).name}, line {line}{shown})"
