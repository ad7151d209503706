"""Writing a file so that a failure leaves the old one whole, and a private one stays private."""

import os
import stat
from contextlib import suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

_ACCESS_LIST = "system.posix_acl_access"


def write_file(path: PathLike, content: bytes) -> None:
    """Write a draft beside the target, with the target's permissions, and then rename it."""
    given = Path(path).expanduser()
    target, old = given.resolve(), given.stat() if given.exists() else None
    if old is not None and stat.S_ISDIR(old.st_mode):
        raise IsADirectoryError(f"{str(given)!r} is a folder. Give the name of a file in it.")
    if old is not None and not stat.S_ISREG(old.st_mode):
        raise FileExistsError(
            f"{str(given)!r} is a pipe, a socket or a device, which saving would replace. Give the "
            "name of an ordinary file."
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {str(target.parent)!r} does not exist. Create it first."
        )
    if old is not None:  # renaming needs only the folder's permission, so ask for the file's too
        try:
            os.close(os.open(target, os.O_WRONLY))
        except PermissionError as error:
            cause = "The file is write-protected or in use. Save under another name than"
            raise PermissionError(error.errno, cause, str(given)) from None
    try:
        _replace(target, old, content)
    except OSError as error:
        if error.errno is None:
            raise
        cause = str(error.strerror)
        if isinstance(error, PermissionError):
            cause = f"{cause}. Saving needs the right to create and replace files in the folder of"
        raise OSError(error.errno, cause, str(given)) from None  # and not the draft's name


def _replace(target: Path, old: os.stat_result | None, content: bytes) -> None:
    draft = target.with_name(f".betahat-{os.urandom(8).hex()}.tmp")
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None and os.name == "posix":
                _copy_access(target, old, file.fileno())
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with suppress(OSError):  # it was renamed, or never made
            draft.unlink()


def _copy_access(target: Path, old: os.stat_result, draft: int) -> None:
    """The owner, group, access list and mode, as far as we may set them."""
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError):
            os.fchown(draft, owner, group)
    mode, same_group = stat.S_IMODE(old.st_mode), os.fstat(draft).st_gid == old.st_gid
    if hasattr(os, "setxattr"):
        with suppress(OSError):  # the draft may have inherited a list from its folder
            os.removexattr(draft, _ACCESS_LIST)
        if same_group:
            with suppress(OSError):
                os.setxattr(draft, _ACCESS_LIST, os.getxattr(target, _ACCESS_LIST))
    with suppress(PermissionError):  # some file systems have no modes
        os.fchmod(draft, mode if same_group else mode & ~stat.S_IRWXG)
