import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pfengine.data import read_table
from pfengine.errors import InputError


def track(*seconds):
    points = "".join(
        f'<trkpt lat="47.{s}" lon="-8.{s}"><ele>{s}</ele>'
        f"<time>2023-07-01T12:00:{s:02}+02:00</time></trkpt>"
        for s in seconds
    )
    return f"<trk><name>walk</name><trkseg>{points}</trkseg></trk>"


def gpx(body):
    return f'<?xml version="1.0"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1">{body}</gpx>'


def read(text, **roles):
    return read_table(text.encode(), "walk").to_data(**roles)


def test_a_track_gives_times_and_positions_and_leaves_out_waypoints():
    data = read(gpx('<wpt lat="1" lon="2"/>' + track(1, 4)))
    assert data.columns == ("latitude", "longitude", "elevation")
    assert data.observations.tolist() == [[47.1, -8.1, 1], [47.4, -8.4, 4]]
    assert data.times[1] == np.datetime64("2023-07-01T10:00:04")


def test_one_of_several_tracks_can_be_chosen():
    text = gpx(track(1, 2) + track(5, 7, 8))
    assert "where={'track': 'track 1'}" in " ".join(read(text).notes)
    assert read(text, where={"track": "track 2"}).observations[:, 2].tolist() == [5, 7, 8]


def test_a_route_needs_no_times():
    data = read(gpx('<rte><rtept lat="1" lon="2"/><rtept lat="3" lon="1"/></rte>'))
    assert (data.observations.tolist(), data.times) == ([[1, 2], [3, 1]], None)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, len(gpx(track(1, 2))) - 1))
def test_a_track_that_is_cut_off_is_refused(length):
    with pytest.raises(InputError):
        read(gpx(track(1, 2))[:length])


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("$GPGGA,101500,4700.1,N,00800.2,E,1,08\n$GPGGA,101501,4700.2,N,00800.3,E,1,08\n", "NMEA"),
        ('<?xml version="1.0"?>\n<kml>\n1,2\n</kml>', "XML"),
        ('<!DOCTYPE gpx [<!ENTITY a "1">]><gpx ><wpt lat="&a;" lon="2"/></gpx>', "entities"),
    ],
)
def test_other_formats_are_named(text, kind):
    with pytest.raises(InputError, match=kind):
        read(text)
