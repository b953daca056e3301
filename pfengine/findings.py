"""What the findings of `diagnose`, `check_model` and `fit` have in common."""

from dataclasses import asdict, is_dataclass
from typing import TYPE_CHECKING, Any


class BaseFinding:
    """One fault, or one reason for doubt. Programs test its `code`; people read its `message`.

    A subclass is a dataclass or a named tuple, and gives both as fields or as properties.

    Attributes
    ----------
    code : str
        A stable identifier in lower case with hyphens, such as "lost-track".
    message : str
        The finding in plain sentences. The wording may change in any release.
    """

    __slots__ = ()

    if TYPE_CHECKING:  # at run time, a dataclass would take these for its fields' defaults

        @property
        def code(self) -> str: ...

        @property
        def message(self) -> str: ...

    def as_dict(self) -> dict[str, Any]:
        """Return the finding as the commands print it in JSON: code, message and every field."""
        fields = asdict(self) if is_dataclass(self) else self._asdict()  # type: ignore[attr-defined]
        return {"code": self.code, "message": self.message, **fields}
