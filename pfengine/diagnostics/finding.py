"""What a diagnosis is made of."""

from dataclasses import dataclass
from typing import Final

DEGENERACY: Final = "weight degeneracy"
IMPOVERISHMENT: Final = "impoverishment"
PATH_COLLAPSE: Final = "path collapse"
LOST_TRACK: Final = "lost track"
OUTLIER: Final = "outlier"
TOO_FEW: Final = "too few particles"
WRONG_MODEL: Final = "wrong model"
CAUSES: Final = (
    DEGENERACY,
    IMPOVERISHMENT,
    PATH_COLLAPSE,
    LOST_TRACK,
    OUTLIER,
    TOO_FEW,
    WRONG_MODEL,
)


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with a run. The texts are plain, and may hold a user's names."""

    cause: str  # one of CAUSES
    first_step: int
    evidence: str
    advice: str

    def __str__(self) -> str:
        return (
            f"{self.cause.capitalize()}, from t = {self.first_step}. {self.evidence} {self.advice}"
        )
