"""The numbers and layouts of the FUSE protocol, after the kernel's `linux/fuse.h`."""

from enum import IntEnum
from struct import Struct

from pfs.core.inode import Inode
from pfs.core.limits import KIB, MIB

MAJOR = 7
MINOR = 39
OLDEST_MINOR = 31
REQUEST_BYTES = MIB
PREFERRED_IO_BYTES = 128 * KIB


class Opcode(IntEnum):
    LOOKUP = 1
    FORGET = 2
    GETATTR = 3
    SETATTR = 4
    READLINK = 5
    SYMLINK = 6
    MKNOD = 8
    MKDIR = 9
    UNLINK = 10
    RMDIR = 11
    RENAME = 12
    LINK = 13
    OPEN = 14
    READ = 15
    WRITE = 16
    STATFS = 17
    RELEASE = 18
    FSYNC = 20
    SETXATTR = 21
    GETXATTR = 22
    LISTXATTR = 23
    REMOVEXATTR = 24
    FLUSH = 25
    INIT = 26
    OPENDIR = 27
    READDIR = 28
    RELEASEDIR = 29
    FSYNCDIR = 30
    GETLK = 31
    SETLK = 32
    SETLKW = 33
    CREATE = 35
    INTERRUPT = 36
    BATCH_FORGET = 42
    FALLOCATE = 43
    READDIRPLUS = 44
    RENAME2 = 45


NOTIFY_INVAL_INODE = 2
NOTIFY_STORE = 4

# Capabilities, agreed on in INIT.
ASYNC_READ = 1 << 0
POSIX_LOCKS = 1 << 1
BIG_WRITES = 1 << 5
FLOCK_LOCKS = 1 << 10
AUTO_INVAL_DATA = 1 << 12
DO_READDIRPLUS = 1 << 13
READDIRPLUS_AUTO = 1 << 14
PARALLEL_DIROPS = 1 << 18
MAX_PAGES = 1 << 22
CACHE_SYMLINKS = 1 << 23
HANDLE_KILLPRIV_V2 = 1 << 28
INIT_EXT = 1 << 30
DIRECT_IO_ALLOW_MMAP = 1 << 36

# Which fields of SETATTR count.
SET_MODE = 1 << 0
SET_UID = 1 << 1
SET_GID = 1 << 2
SET_SIZE = 1 << 3
SET_ATIME = 1 << 4
SET_MTIME = 1 << 5
SET_ATIME_NOW = 1 << 7
SET_MTIME_NOW = 1 << 8
SET_KILL_SUIDGID = 1 << 11

OPEN_DIRECT_IO = 1 << 0
OPEN_KEEP_CACHE = 1 << 1
GETATTR_FH = 1 << 0
LOCK_FLOCK = 1 << 0
WRITE_FROM_MAPPING = 1 << 0
BYPASSES_PAGES = 1 << 1
"""In READ and WRITE. Its name is LOCKOWNER, and only direct I/O has an owner."""
WRITE_KILL_SUIDGID = 1 << 2
RENAME_NOREPLACE = 1 << 0
RENAME_EXCHANGE = 1 << 1
FALLOCATE_KEEP_SIZE = 1 << 0
FALLOCATE_PUNCH_HOLE = 1 << 1
FALLOCATE_ZERO_RANGE = 1 << 4

IN_HEADER = Struct("=IIQQIII4x")  # length, opcode, unique, node, uid, gid, pid
OUT_HEADER = Struct("=IiQ")  # length, error or notification, unique
NUMBER = Struct("=Q")
INIT_IN = Struct("=IIIII")  # major, minor, read-ahead, flags, more flags
INIT_OUT = Struct("=IIIIHHIIH2xI28x")
ATTR = Struct("=QQQqqqIIIIIIIII4x")
ATTR_OUT = Struct("=8xI4x")  # nanoseconds of validity; ATTR follows
ENTRY_OUT = Struct("=Q28xI")  # node, nanoseconds of the attributes' validity; ATTR follows
FORGET_ONE = Struct("=QQ")  # node, lookups
GETATTR_IN = Struct("=I4xQ")  # flags, handle
SETATTR_IN = Struct("=I12xQ8xqq8xII4xI4xII4x")  # valid, size, times, mode, uid, gid
MKNOD_IN = Struct("=II8x")  # mode, device
MKDIR_IN = Struct("=I4x")  # mode
RENAME2_IN = Struct("=QI4x")  # new directory, flags
OPEN_IN = Struct("=I4x")  # flags
CREATE_IN = Struct("=II8x")  # flags, mode
OPEN_OUT = Struct("=QI4x")  # handle, flags
TRANSFER_IN = Struct("=QQII8xI4x")  # handle, offset, size, its own flags, the file's flags
SIZE_OUT = Struct("=I4x")
FLUSH_IN = Struct("=Q8xQ")  # handle, lock owner
FALLOCATE_IN = Struct("=QQQI4x")  # handle, offset, length, mode
LOCK_IN = Struct("=QQQQIII4x")  # handle, owner, first byte, last byte, type, pid, flags
LOCK_OUT = Struct("=QQII")  # first byte, last byte, type, pid
XATTR_IN = Struct("=II")  # size, flags
STATFS_OUT = Struct("=QQQQQIII28x")
DIRENT = Struct("=QQII")  # file, offset of the next, length of the name, type
INVAL_INODE_OUT = Struct("=Qqq")  # node, offset, length
STORE_OUT = Struct("=QQI4x")  # node, offset, length

NO_ENTRY = bytes(ENTRY_OUT.size + ATTR.size)
_SECOND_NS = 10**9
_LINKS_FIELD = 10


def pack_attributes(inode: Inode) -> bytes:
    accessed, accessed_ns = divmod(inode.accessed_ns, _SECOND_NS)
    modified, modified_ns = divmod(inode.modified_ns, _SECOND_NS)
    changed, changed_ns = divmod(inode.changed_ns, _SECOND_NS)
    size = len(inode.target) or inode.size
    # Holes count as used: tar takes a file with too few blocks to be sparse, and skips its bytes.
    blocks = (size + 511) // 512
    return ATTR.pack(
        inode.id,
        size,
        blocks,
        accessed,
        modified,
        changed,
        accessed_ns,
        modified_ns,
        changed_ns,
        inode.mode,
        inode.links,
        inode.uid,
        inode.gid,
        inode.device & 0xFFFFFFFF,
        PREFERRED_IO_BYTES,
    )


def without_links(attributes: bytes) -> bytes:
    fields = list(ATTR.unpack(attributes))
    fields[_LINKS_FIELD] = 0
    return ATTR.pack(*fields)
