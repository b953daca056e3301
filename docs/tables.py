"""Write the table of a model's methods into own-model.md: `python -m docs.tables`."""

import re
from pathlib import Path

from pfengine.models.contract import METHODS

PAGE = Path(__file__).with_name("own-model.md")
_HEADING = "| method | returns | needed for |\n"


def with_methods_table(page: str) -> str:
    """Return the page's text with its table of methods written afresh."""
    rows = [_HEADING, "|---|---|---|\n"]
    for method in METHODS.values():
        meaning = method.meaning.replace("|", r"\|")
        rows.append(f"| `{method.signature}` | {meaning} | {method.needed_for} |\n")
    before, after = re.split(re.escape(_HEADING) + r"(?:\|.*\n)*", page)
    return before + "".join(rows) + after


if __name__ == "__main__":
    PAGE.write_text(with_methods_table(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
