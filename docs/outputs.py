"""Write the examples' output into compiler-internals.md: `python -m docs.outputs`."""

import io
import re
from contextlib import redirect_stdout
from pathlib import Path

PAGE = Path(__file__).with_name("compiler-internals.md")
_EXAMPLE = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.M | re.S)


def with_outputs(page: str) -> str:
    """Return the page's text with each Python example followed by what it prints."""
    names = {"__name__": "example"}

    def run(example: re.Match[str]) -> str:
        block, code = example.groups()
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, PAGE.name, "exec"), names)
        return f"{block}\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else block

    return _EXAMPLE.sub(run, page)


if __name__ == "__main__":
    PAGE.write_text(with_outputs(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
