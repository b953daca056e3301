"""The row of names is found among titles and metadata, whatever separates its cells."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pfengine.data import read_table
from pfengine.errors import InputError

VALUES = [[1.5, 7], [0.5, 3], [2.5, 4]]
METADATA = ["unit,m,m", "Latitude,52.1,48.3", "river,Rhine,Mosel", "type,float,int", ",(m),(s)"]


def read(text, **form):
    return read_table(text.encode(), "file", **form).to_data()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from(["", "# ", "#", "% "]),
    st.sampled_from([", ", ",", " ", "   ", "\t", ";"]),
    st.sampled_from([" ", "\t", "   "]),
    st.sampled_from([None, 1]),
)
def test_names_and_values_may_have_different_separators(mark, in_names, in_values, header):
    rows = [[2020, 2, 28 + k, *values] for k, values in enumerate(VALUES[:2])]
    lines = [mark + in_names.join(["year", "month", "day", "a", "b"])]
    lines += [in_values.join(map(str, row)) for row in rows]
    data = read("\n".join(lines), header=header)
    assert (data.columns, data.dt.tolist()) == (("a", "b"), [0, 1])
    assert data.observations.tolist() == VALUES[:2]


def test_a_header_with_too_few_names_can_be_left_out():
    text = "a,b\n1.5,7,2\n0.5,3,9\n2.5,4,1\n"
    with pytest.raises(InputError, match="skip=1"):
        read(text)
    assert read(text, skip=1).observations.shape == (3, 3)


def test_a_title_with_a_word_for_each_column_is_no_header():
    assert read("Nile flow\n1871\t5\n1872\t3\n1873\t4\n").columns == ("column 2",)
    assert read("Time series\nyear\tflow\n1871\t5\n1872\t3\n").columns == ("flow",)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    st.sampled_from(["", "Gauges\n", "Made by,Ann,2.1b\n\n"]),
    st.sampled_from(["date", "obs_time", "Station"]),
    st.lists(st.sampled_from(METADATA), unique=True, max_size=4),
)
def test_rows_of_metadata_do_not_give_the_names(title, first_name, metadata):
    rows = [f"2020-01-0{k + 1},{a},{b}" for k, (a, b) in enumerate(VALUES)]
    data = read(title + "\n".join([f"{first_name},a,b", *metadata, *rows]))
    assert (data.columns, data.observations.tolist()) == (("a", "b"), VALUES)


@pytest.mark.parametrize("title", ["Made by,Ann,today", "Gauge,upper,lower\nOwner,Ann,Bob"])
def test_titles_as_wide_as_the_table_do_not_either(title):
    assert read(f"{title}\nobs_date,a,b\n2020-01-01,1,2\n2020-01-02,5,3\n").columns == ("a", "b")
