"""What a URL with no query shows, on a server that was given no model or data of its own."""

from pfdash.state.settings import Settings

# with this seed the robot stays in the yard, and all four modes survive
_RUN = {"model": "robot", "seed": "144"}
_DATA = Settings().changed(_RUN).data_key()
WELCOME = _RUN | {"speed": "5", "t": "0"}
_CAPTION = {
    "title": "A robot wakes up lost.",
    "text": "Each arrow is a guess at where it is. The four pillars look alike, so several "
    "places fit, until a beacon lights at t\u00a0=\u00a030.",
    "still": 12,  # the step shown when animation is turned off
}


def welcome(settings: Settings) -> dict[str, object] | None:
    """Return the caption of the robot demonstration that greets a new visitor, or None.

    It applies only while the live tab shows that demonstration's model and data, with no lesson.
    """
    fits = settings["tab"] == "live" and settings["model"] == "robot" and not settings["lesson"]
    return _CAPTION if fits and settings.data_key() == _DATA else None
