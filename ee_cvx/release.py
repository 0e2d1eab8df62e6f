"""Which code this is: stored results and cluster workers are checked against it."""

import functools
import hashlib
from pathlib import Path

VERSION = "0.4.0"


@functools.cache
def release() -> str:
    """The version, and a digest of the source, which also tells apart two checkouts of one version."""
    digest, root = hashlib.sha256(), Path(__file__).parent
    for path in sorted(root.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{VERSION}+{digest.hexdigest()[:10]}"
