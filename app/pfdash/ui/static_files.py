"""Reading the scripts and style sheets in static/ as text, to send with the dashboard."""

import json
import re
from graphlib import TopologicalSorter
from importlib.resources import files

_IMPORT = re.compile(r'\bfrom "\./(.+?)"')  # as in link.js


def static_text(name: str) -> str:
    return (files("pfdash.ui") / "static" / name).read_text("utf-8")


def linked_script(entry: str) -> str:
    """Return one ES module that bundles the script `entry` with its imports, and exports `render`.

    It fetches nothing, so it runs alike from any server path, in a notebook and in a file.
    """
    texts: dict[str, str] = {}
    order: TopologicalSorter[str] = TopologicalSorter()
    wanted = [entry]
    while wanted:
        if (name := wanted.pop()) not in texts:
            texts[name] = static_text(name)
            imported = _IMPORT.findall(texts[name])
            order.add(name, *imported)
            wanted += imported
    sources = json.dumps([(name, texts[name]) for name in order.static_order()])
    return f"{static_text('link.js')}\nexport const {{render}} = await link({sources})\n"
