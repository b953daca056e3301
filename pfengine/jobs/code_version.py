"""A version that tells apart any two copies of pfengine whose source differs."""

import hashlib
from importlib.metadata import version
from pathlib import Path


def source_digest(package: Path) -> str:
    """Return a short hash of the names and contents of the Python files in the folder `package`.

    Files under `assets/` are left out, and CRLF line endings count as LF.
    """
    digest = hashlib.sha256()
    files = {path.relative_to(package).as_posix(): path for path in package.rglob("*.py")}
    for name in sorted(files):
        if not name.startswith("assets/"):  # examples, which only a wheel has here
            digest.update(name.encode() + files[name].read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


# Taken at import, since the files may be edited while this process runs the old code.
CODE_VERSION = f"{version('pfengine')}+{source_digest(Path(__file__).parents[1])}"
