"""Reading lessons: TOML files with a link that sets up the dashboard, and a few short steps."""

import re
import tomllib
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from pfdash.contents import VIEWS
from pfengine.errors import InputError, unknown_name

FORMAT_VERSIONS = (1, 2)  # version 2 adds answers to `predict` steps
KINDS = ("predict", "press", "look", "why")
_FOLDER = Path(__file__).parent
_ANSWER_KEYS = ("choice", "between", "reply")


@dataclass(frozen=True)
class Choice:
    text: str
    reply: str
    right: bool


@dataclass(frozen=True)
class Question:
    """A lesson's question: multiple choice, or answered with a number, or else with free text.

    `choices` is set for the first kind, and `between`, the range of right answers, for the second.
    """

    choices: tuple[Choice, ...] = ()
    between: tuple[float, float] | None = None  # the numbers that count as right
    reply: str = ""  # shown after any answer


@dataclass(frozen=True)
class Step:
    kind: str
    text: str
    view: str  # the view to point at, if any
    link: dict[str, str]  # the lesson's link, with the changes of every step up to this one
    question: Question | None


@dataclass(frozen=True)
class Lesson:
    title: str
    summary: str
    steps: tuple[Step, ...]


def load_lessons(more: Path | None = None) -> tuple[dict[str, Lesson], list[str]]:
    """Return {name: lesson} for the built-in lessons and the folder `more`, and error messages.

    There is one message for each file that could not be read.
    """
    lessons, complaints = {}, []
    for folder in filter(None, (_FOLDER / "built-in", more)):
        for path in sorted(folder.glob("*.toml")):
            try:
                lessons[re.sub(r"^\d+-", "", path.stem)] = _read(path)
            except (OSError, ValueError) as error:
                complaints.append(f"The lesson {path.name} was left out: {error}")
    return lessons, complaints


def glossary() -> dict[str, str]:
    return tomllib.loads((_FOLDER / "glossary.toml").read_text("utf-8"))


def _read(path: Path) -> Lesson:
    try:
        table = tomllib.loads(path.read_text("utf-8-sig"))
    except RecursionError:
        raise InputError("Its lists or tables are nested too deeply.") from None
    if (version := table.get("version", 1)) not in FORMAT_VERSIONS:
        raise InputError("This pfengine reads lessons of version 1 or 2.")
    _only(table, "version", "title", "summary", "link", "step")
    link, steps = _link(table), list[Step]()
    for number, item in enumerate(_tables(table, "step", "[[step]]"), 1):
        try:
            steps.append(_step(item, steps[-1].link if steps else link, version))
        except InputError as error:
            raise InputError(f"Step {number}: {error}") from None
    return Lesson(_text(table, "title"), _text(table, "summary", ""), tuple(steps))


def _step(item: dict[str, Any], link: dict[str, str], version: int) -> Step:
    _only(item, *KINDS, "view", "link", *_ANSWER_KEYS)
    kinds, view = [kind for kind in KINDS if kind in item], _text(item, "view", "")
    if len(kinds) != 1:
        raise InputError(f"It needs exactly one of: {', '.join(KINDS)}.")
    if view and view not in VIEWS:
        raise unknown_name("view", view, VIEWS)
    for key in filter(item.__contains__, _ANSWER_KEYS):
        if kinds != ["predict"] or version < 2:
            raise InputError(f"'{key}' needs 'predict' in its step, and version = 2 at the top.")
    question = _question(item) if kinds == ["predict"] else None
    return Step(kinds[0], _text(item, kinds[0]), view, link | _link(item), question)


def _question(item: dict[str, Any]) -> Question:
    reply = _text(item, "reply", "")
    if "choice" in item:
        choices = tuple(map(_choice, _tables(item, "choice", "[[step.choice]]")))
        if "between" in item or not any(choice.right for choice in choices):
            raise InputError("Choices need one with right = true, and no 'between'.")
        return Question(choices, reply=reply)
    match item.get("between"):
        case None:
            return Question(reply=reply)
        case [int() | float() as low, int() | float() as high] if -inf < low <= high < inf:
            return Question(between=(low, high), reply=reply)
    raise InputError("'between' must be the least and the greatest right answer, as in [1, 3].")


def _choice(item: dict[str, Any]) -> Choice:
    _only(item, "text", "reply", "right")
    if not isinstance(right := item.get("right", False), bool):
        raise InputError("'right' must be true or false, without quotes.")
    return Choice(_text(item, "text"), _text(item, "reply", ""), right)


def _tables(table: dict[str, Any], key: str, heading: str) -> list[dict[str, Any]]:
    items = table.get(key)
    if not items or not isinstance(items, list) or not all(isinstance(it, dict) for it in items):
        raise InputError(f"It needs at least one {heading}.")
    return items


def _only(table: dict[str, Any], *keys: str) -> None:
    for key in table.keys() - keys:
        raise unknown_name("key", key, keys)


def _text(table: dict[str, Any], key: str, default: str | None = None) -> str:
    if not isinstance(value := table.get(key, default), str):
        raise InputError(f"'{key}' must be given, as text in quotes.")
    return " ".join(value.split())


def _link(table: dict[str, Any]) -> dict[str, str]:
    """Return the dashboard settings in the `link` entry of a table from a lesson's TOML file.

    The entry is a URL or only its query. The keys `lesson` and `lesson_step` are dropped.
    """
    pairs = parse_qsl(_text(table, "link", "").rpartition("?")[2])
    return {key: value for key, value in pairs if key not in ("lesson", "lesson_step")}
