"""The public files behind the real instances: pinned to a commit, checked by hash, and cached."""

import functools
import hashlib
import os
from pathlib import Path

from ..util.errors import InputError

BASE_URL = "https://raw.githubusercontent.com/"
VARIABLE = "REPBANDIT_DATA"
_SECONDS = 30


@functools.cache
def sources() -> dict[str, str]:
    """The SHA-256 of each file, by its path OWNER/REPO/COMMIT/PATH."""
    lines = (Path(__file__).parent / "sources.sha256").read_text(encoding="utf-8").splitlines()
    return {path: digest for digest, path in map(str.split, lines)}


def fetch(prefix: str) -> list[Path]:
    """The files whose path starts with `prefix`: in the folder that `VARIABLE` names, or else downloaded once."""
    place, wanted = os.environ.get(VARIABLE) or BASE_URL, [path for path in sources() if path.startswith(prefix)]
    if place.startswith(("http://", "https://")):
        return [_download(place.rstrip("/") + "/", path, wanted) for path in wanted]
    folder = Path(place).expanduser()
    for path in wanted:
        if not (folder / path).is_file():
            raise InputError(
                f"{VARIABLE}={place} lacks a file; {_by_hand(BASE_URL, path, wanted, folder)}, or unset {VARIABLE}"
            )
        if hashlib.sha256((folder / path).read_bytes()).hexdigest() != sources()[path]:
            raise InputError(f"{folder / path} differs from the pinned file; {_by_hand(BASE_URL, path, [], folder)}")
    return [folder / path for path in wanted]


def _download(base: str, path: str, wanted: list[str]) -> Path:
    import pooch

    cache = Path(pooch.os_cache("repbandit-gym"))
    target, downloader = cache / path, pooch.HTTPDownloader(timeout=_SECONDS)
    try:
        return Path(pooch.retrieve(base + path, sources()[path], target.name, target.parent, downloader=downloader))
    except ValueError:
        cause = "what arrived differs from the pinned file, and was not kept"
    except OSError as error:  # The errors of requests are among these.
        cause = error.strerror or type(error).__name__
    raise InputError(
        f"cannot download {target.name} ({cause}); try again, or {_by_hand(base, path, wanted, cache)}, "
        f"or set {VARIABLE} to a folder or URL with that layout"
    )


def _by_hand(base: str, path: str, wanted: list[str], folder: Path) -> str:
    others = [Path(other).name for other in wanted if other != path and not (folder / other).is_file()]
    rest = f" (and from the same folder {', '.join(others)})" if others else ""
    return f"fetch {base}{path}{rest} and put it at {folder / path}"
