"""Read GPS tracks in the GPX format."""

import re
from xml.etree import ElementTree

from pfengine.data.cells import ReadLimits
from pfengine.data.frames import Frame, typed_column
from pfengine.errors import InputError

_GPX = re.compile(r"<(\w+:)?gpx[\s>]")
_PROLOGUE = 2000  # characters that may come before the root element
# (the element that groups points, the point), in order of preference
_POINT_KINDS = (("trk", "trkpt"), ("rte", "rtept"), (".", "wpt"))


def read_gpx(text: str, limits: ReadLimits) -> Frame | None:
    """Return a table with a row for each GPS point, or None if the text is not GPX."""
    text = text.lstrip()
    if not (text.startswith("<") and _GPX.search(text, 0, _PROLOGUE)):
        return None
    if "<!ENTITY" in text:  # entities can make a small file inflate without bound
        raise InputError("The GPX file declares XML entities. Export it again without them.")
    limits.check_shape(0, 0, cells=text.count("<") // 2)
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(
            f"The GPX file is faulty or cut off at line {error.position[0]}. Export it again."
        ) from None
    points = _points(root)
    limits.check_shape(len(points), 0)
    values = {
        "time": [point.findtext("{*}time") for _, point in points],
        "latitude": [point.get("lat") for _, point in points],
        "longitude": [point.get("lon") for _, point in points],
        "elevation": [point.findtext("{*}ele") for _, point in points],
    }
    if len({track for track, _ in points}) > 1:
        values["track"] = [f"track {track}" for track, _ in points]
    columns = [typed_column(name, cells) for name, cells in values.items() if any(cells)]
    if not columns:
        raise InputError("The GPX file holds no points of a track or a route, and no waypoints.")
    return Frame(columns)


def _points(root: ElementTree.Element) -> list[tuple[int, ElementTree.Element]]:
    """Return (track number from 1, XML element) for each track point in a GPX document.

    If there are none, route points are returned, and failing those, waypoints.
    """
    for group, point in _POINT_KINDS:
        tracks = [root] if group == "." else root.findall(f"{{*}}{group}")
        points = [
            (number, each)
            for number, track in enumerate(tracks, 1)
            for each in track.iterfind(f".//{{*}}{point}")
        ]
        if points:
            return points
    return []
