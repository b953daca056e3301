"""Following a lesson: which settings each of its steps stands for."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from pfdash.lessons.files import Step, load_lessons
from pfdash.state.settings import Settings
from pfengine.core.parameters import look_up

_HEADINGS = {"predict": "Predict", "press": "Try it", "look": "Look", "why": "Why"}


class Course:
    def __init__(self, more: Path | None = None) -> None:
        self.lessons, self.complaints = load_lessons(more)

    def step(self, settings: Settings) -> Step | None:
        if not settings["lesson"]:
            return None
        steps = look_up("lesson", settings["lesson"], self.lessons).steps
        return steps[min(settings["lesson_step"], len(steps)) - 1]

    def link_to_follow(self, before: Settings, after: Settings) -> dict[str, Any] | None:
        """Return the settings that a lesson prescribes when the user moves to a new step or lesson.

        `before` and `after` are the settings around that move. Return None if no lesson is open, or
        if the new step prescribes the same as the old, so that the run carries on.
        """
        step, other_lesson = self.step(after), after["lesson"] != before["lesson"]
        if step is None:
            return None
        if other_lesson:
            return self.lessons[after["lesson"]].steps[0].link | {"lesson": after["lesson"]}
        earlier = self.step(before)
        if earlier and earlier.link == step.link:
            return None
        return step.link | {key: after[key] for key in ("lesson", "lesson_step")}

    def enlarging(self, before: Settings, after: Settings) -> Settings:
        """Return the settings `after`, changed to enlarge the view that the lesson step is about.

        `before` holds the settings before the user's change. `after` is returned as it is unless
        the lesson, its step or projector mode changed, and either projector mode is on or a view
        was already enlarged in this lesson.
        """
        step = self.step(after)
        moved = any(before[key] != after[key] for key in ("lesson", "lesson_step", "projector"))
        enlarged = before["focus"] != "none" and before["lesson"] == after["lesson"]
        if step and step.view and moved and (after["projector"] or enlarged):
            return after.changed({"focus": step.view})
        return after

    def lead(self, settings: Settings) -> str:
        """Return the name of the view to draw large for the open lesson, or "" if there is none.

        It is the last view named by the lesson's steps so far, or else the first named by a later
        step.
        """
        if not self.step(settings):
            return ""
        views = [step.view for step in self.lessons[settings["lesson"]].steps]
        so_far = views[: settings["lesson_step"]]
        return next(filter(None, [*reversed(so_far), *views]), "")

    def shown(self, settings: Settings) -> dict[str, Any] | None:
        """Return the content of the lesson banner above the views, or None if no lesson is open."""
        if not (step := self.step(settings)):
            return None
        lesson = self.lessons[settings["lesson"]]
        count = len(lesson.steps)
        place = {"title": lesson.title, "step": min(settings["lesson_step"], count), "steps": count}
        words = {"kind": _HEADINGS[step.kind], "text": step.text, "view": step.view}
        return place | words | {"question": step.question and asdict(step.question)}
