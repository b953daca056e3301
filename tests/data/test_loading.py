import subprocess
import sys
import types
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pfengine.data import DATASETS, Data, DataWarning, as_data, load_data
from pfengine.errors import InputError

NAN = np.nan
DAYS = pd.date_range("2024-01-01", periods=3)
SAMPLES = Path(__file__).parents[2] / "assets" / "data"


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 3],
        (Decimal(1), pd.NA, 3),
        [[1], [NAN], [3]],
        np.array([1, NAN, 3], dtype=np.float32),
        np.ma.masked_equal([1, 2, 3], 2),
        np.ma.masked_invalid([1, np.inf, 3]),
        list(np.ma.masked_equal([[1], [2], [3]], 2)),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.Series([1, None, 3], index=[9, 2, 5], dtype=object),
        pd.DataFrame({"y": [1, None, 3], "site": "a"}),
        Data([1, None, 3]),
    ],
)
def test_objects_become_a_float_matrix(values):
    data = as_data(values)
    assert_array_equal(data.observations, [[1], [NAN], [3]])
    assert data.observations.dtype == np.float64 and type(data.observations) is np.ndarray
    assert data.times is None


@pytest.mark.parametrize("wrap", [np.asfortranarray, np.asarray, pd.DataFrame, Data])
def test_the_result_is_a_contiguous_copy(wrap):
    values = np.arange(6.0).reshape(3, 2)
    observations = as_data(wrap(values)).observations
    assert_array_equal(observations, values)
    assert observations.flags.c_contiguous and not np.shares_memory(observations, values)


@pytest.mark.parametrize(
    "values",
    [
        pd.Series([1, 2, 5], index=DAYS),
        pd.Series([1, 2, 5], index=DAYS.tz_localize("UTC")),
        pd.Series([1, 2, 5], index=DAYS.to_period()),
        pd.DataFrame({"y": [1, 2, 5], "when": DAYS}),
        pd.DataFrame({"when": DAYS.astype(str), "y": [1, 2, 5]}),
    ],
)
def test_dates_become_times_and_descending_ones_are_reversed_with_a_warning(values):
    with pytest.warns(DataWarning, match="reversed"):
        backwards = as_data(values[::-1])
    assert any("reversed" in note for note in backwards.notes)
    for data in (as_data(values), backwards):
        assert_array_equal(data.observations, [[1], [2], [5]])
        assert_array_equal(data.times, DAYS.to_numpy())


def test_reversal_takes_the_truth_along_and_warns_once(recwarn):
    data = as_data(as_data(Data([1, 2], truth=[3, 4], times=[2001, 2000])))
    assert_array_equal(
        np.c_[data.times, data.observations, data.truth], [[2000, 2, 4], [2001, 1, 3]]
    )
    assert len(recwarn) == 1


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([], "empty"),
        (pd.DataFrame(), "empty"),
        (None, "list or array"),
        ({"y": [1]}, "list or array"),
        ("nile", "load_data"),
        ([1, np.inf], "Row 2, column 1.*infinite"),
        ([1, 10**400], "Row 2, column 1.*infinite"),
        (pd.Series([1, np.inf]), "Row 2.*infinite"),
        ([1, "a"], "Row 2, column 1.*not a number"),
        (pd.Series(["a", "b"]), "Row 1.*not a number"),
        ([1j], "real numbers"),
        ([[1, 2], [3]], "ragged"),
        (np.zeros((2, 2, 2)), "shape"),
        (pd.Series([1, 2, 3], index=DAYS[[0, 2, 1]]), "Row 3.*out of order"),
        (pd.Series([1, 2, 3], index=DAYS[[0, 1, 1]]), "Row 3.*repeats"),
        (pd.Series([1, 2], index=[DAYS[0], pd.NaT]), "Row 2.*no time"),
        (Data([1, 2], truth=[1]), "truth has 1 rows"),
        (Data([1, 2], times=[1]), "one for each"),
        (Data([1, 2], columns=("a", "b")), "column names"),
    ],
)
def test_bad_objects_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        as_data(values)


def test_log_returns_keep_gaps_and_take_the_later_time():
    prices = Data(np.exp([0, 1, NAN, 2, 5]), times=np.arange(5))
    returns = load_data(prices, transform="log-returns")
    assert_allclose(returns.observations.ravel(), [1, NAN, NAN, 3])
    assert_array_equal(returns.times, [1, 2, 3, 4])
    centred = load_data(prices, transform="log-returns", demean=True)
    assert_allclose(centred.observations.ravel(), [-1, NAN, NAN, 1])


def test_returns_are_taken_forwards_and_faults_name_the_row_of_the_file(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("year,p,q\n2002,4,0\n2001,2,1\n2000,1,1\n")
    with pytest.warns(DataWarning):
        assert_allclose(load_data(path, "p", transform="log-returns").observations, np.log(2))
    with pytest.raises(InputError, match="Row 2, column 'q': 0 is not positive"):
        load_data(str(path), transform="log-returns")


def test_array_columns_are_chosen_by_position():
    assert_array_equal(load_data([[1, 2, 3]], [3, 1]).observations, [[3, 1]])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("nil", {}, "Did you mean 'nile'"),
        (SAMPLES, {}, "Cannot read"),
        ("nile", {"transform": "log"}, "Unknown transform"),
        ("nile", {"decimal": ";"}, "decimal mark"),
        (SAMPLES / "prices.csv", {"sheet": 1}, "xlsx"),
    ],
)
def test_bad_sources_and_options_are_refused(source, options, message):
    with pytest.raises(InputError, match=message):
        load_data(source, **options)


def local_level_log_likelihood(data, level_var, obs_var, prior_mean, prior_var):
    from scipy.stats import multivariate_normal

    steps = np.arange(len(data))
    covariance = (
        prior_var + level_var * np.minimum.outer(steps, steps) + obs_var * np.eye(len(data))
    )
    return multivariate_normal.logpdf(data.observations.ravel() - prior_mean, cov=covariance)


def test_the_nile_has_its_known_likelihood():
    data = load_data("nile")
    assert (data.times[0], data.times[-1]) == (1871, 1970) and "Cobb" in data.credit
    likelihood = local_level_log_likelihood(data, **DATASETS["nile"].parameters)
    assert likelihood == pytest.approx(-641.5856, abs=1e-4)


@pytest.mark.parametrize("name", ["level_var", "obs_var"])
def test_the_gdp_variances_maximise_the_likelihood(name):
    data, best = load_data("us-gdp"), DATASETS["us-gdp"].parameters
    nearby = [{**best, name: best[name] * factor} for factor in (0.99, 1, 1.01)]
    assert np.argmax([local_level_log_likelihood(data, **each) for each in nearby]) == 1


def test_arrays_and_text_files_need_neither_pandas_nor_openpyxl():
    script = (
        "import sys; from pfengine.data import load_data; load_data([1]); load_data(sys.argv[1]);"
        "print({'pandas', 'openpyxl'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, SAMPLES / "prices.csv"]
    assert subprocess.check_output(command, text=True).strip() == "set()"


def test_arrays_load_while_another_thread_is_importing_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", types.ModuleType("pandas"))
    assert len(as_data([1.0, 2.0])) == 2
