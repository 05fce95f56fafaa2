"""Which build of the package this is."""

import functools
import hashlib
from pathlib import Path

from xcolloc.version import VERSION


@functools.cache
def build_name() -> str:
    """Return the version and a digest of the source, which tells checkouts of a version apart."""
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    sources = {file.relative_to(package).as_posix(): file for file in package.rglob("*.py")}
    for name in sorted(sources):
        digest.update(name.encode() + b"\0" + sources[name].read_bytes().replace(b"\r\n", b"\n"))
    return f"{VERSION}+{digest.hexdigest()[:12]}"
