"""The real series that ship inside the package."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files

import numpy as np

from pfengine.data.series import Data


@dataclass(frozen=True)
class Dataset:
    """A built-in series, with a built-in model and parameter values that suit it."""

    name: str
    title: str
    credit: str
    model: str
    parameters: Mapping[str, float]

    def load(self) -> Data:
        """Return the series, read from the file that ships with the package."""
        text = (files("pfengine.data") / "builtin" / f"{self.name}.csv").read_text("utf-8")
        header, *rows = (line.split(",") for line in text.splitlines())
        times, values = zip(*rows, strict=True)
        return Data(
            np.array(values, dtype=np.float64).reshape(-1, 1),
            times=np.array(times, dtype=np.int64 if header[0] == "year" else "datetime64[D]"),
            columns=(header[1],),
            name=self.name,
            credit=self.credit,
        )


_NILE = Dataset(
    name="nile",
    title="Nile flow at Aswan, 1871–1970 (10⁸ m³ a year)",
    credit="Cobb (1978), Biometrika 65, 243–251. Public domain, through statsmodels.",
    model="local-level",
    parameters={"level_var": 1469.1, "obs_var": 15099.0, "prior_mean": 0.0, "prior_var": 1e7},
)
_US_GDP = Dataset(
    name="us-gdp",
    title="US real GDP growth, 1959–2009 (quarterly, annualised %)",
    credit=(
        "FRED, Federal Reserve Bank of St. Louis, December 2009; compiled by Skipper Seabold. "
        "Public domain, through statsmodels."
    ),
    model="local-level",
    # The two variances maximise the exact likelihood under this prior.
    parameters={"level_var": 0.677, "obs_var": 9.286, "prior_mean": 0.0, "prior_var": 100.0},
)
_FLU = Dataset(
    name="flu",
    title="Influenza in a boarding school, 1978 (boys in bed, of 763)",
    credit="Influenza in a boarding school, British Medical Journal, 4 March 1978.",
    model="sir",
    parameters={},
)

DATASETS: dict[str, Dataset] = {dataset.name: dataset for dataset in (_NILE, _US_GDP, _FLU)}
