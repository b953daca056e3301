"""What the person who starts the server decides: files to offer, and limits for each visitor."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pfdash.server.limits import Limits
from pfengine.data import Data


@dataclass(frozen=True)
class Host:
    """The server's configuration. It is the only source of file paths; a browser supplies none."""

    model_file: Path | None = None
    model: Any = None  # a model object, from a notebook
    data: Data | None = None
    run_file: Path | None = None
    lesson_folder: Path | None = None
    limits: Limits = field(default_factory=Limits)
    opening: tuple[tuple[str, str], ...] = ()  # settings for a URL that names none

    @property
    def has_own_opening(self) -> bool:
        given = self.model_file, self.model, self.data, self.run_file
        return bool(self.opening) or any(it is not None for it in given)
