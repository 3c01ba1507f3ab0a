"""A hash of distcde's own code. Two installs of one version can differ, as clones at two commits do."""

import hashlib
from pathlib import Path


def _source_digest() -> str:
    root = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
        if "/." not in f"/{name}":  # an editor's or a notebook's own copies
            digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


# Taken now, so that it describes the code that this process loaded.
CODE = _source_digest()
