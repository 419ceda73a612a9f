"""Write a file whole or not at all, and never over an input."""

import os
import secrets
from collections.abc import Iterable
from pathlib import Path

from convalloc.errors import InputError


def check_target(
    path: Path,
    inputs: Iterable[str | Path] = (),
    replace: bool = True,
    suffix: str | tuple[str, ...] = "",
) -> None:
    """Refuse a path that cannot or must not be written, before any work is done."""
    if not path.name.lower().endswith(suffix):
        endings = suffix if isinstance(suffix, str) else " or ".join(suffix)
        raise InputError(f"{path}: expected a name that ends in {endings}.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file to write.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it, or write elsewhere.")
    if not path.exists():
        return
    # Standard input may be a file too.
    if any(_is_same(path, source) for source in (*inputs, 0)):
        raise InputError(
            f"{path} is an input, and inputs are never overwritten. Choose another name."
        )
    # The mode counts as well, since the system lets an administrator write anything.
    if not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise InputError(f"{path} is read-only. Choose another name, or allow writing to it.")
    if not replace:
        raise InputError(
            f"{path} exists already. Choose another name, or add --force to replace it."
        )


def _is_same(path: Path, source: str | Path | int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.stat(source))
    except (OSError, ValueError):
        return False


def write_whole(
    path: Path, content: bytes, inputs: Iterable[str | Path] = (), replace: bool = True
) -> None:
    check_target(path, inputs, replace)
    target = path.resolve()
    partial = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Close it in other programs, and"
            " check its folder's permissions and free space."
        ) from error
    finally:
        partial.unlink(missing_ok=True)


def relative_to(path: Path, document: Path) -> str:
    """How a problem file at `document` refers to `path`."""
    try:
        return Path(os.path.relpath(path.resolve(), document.resolve().parent)).as_posix()
    except ValueError:
        # On Windows, no relative path leads to another drive.
        return path.resolve().as_posix()
