"""A lock on an open file, which lasts until that is closed or its process ends."""

import errno
import sys
from typing import IO


def try_to_lock(file: IO[bytes]) -> bool:
    """Return False if another has the lock.

    Where the disk has no locks, as Lustre and NFS may not, all go on without. A file that only
    marked the place would outlive a job that is killed, and keep it from being resumed.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
