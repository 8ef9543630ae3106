"""One budget of memory, from which the size of every chunk of work follows.

Sizes are counted in values of 32 bits. They are fixed, and never asked of the machine: the order
of a sum decides its last digits, and results must be the same everywhere. No random draw depends
on them. The sizes of samples and of random streams do decide results, and stand where they are
used.
"""

#: What one pass over the subjects' data may hold beside them.
BUDGET_BYTES = 128 * 2**20
#: The subjects' data themselves go to disk beyond this.
MOST_BYTES_IN_MEMORY = BUDGET_BYTES * 5 // 4

PASS_VALUES = BUDGET_BYTES // 4
#: Whole maps that are made together.
BATCH_VALUES = PASS_VALUES // 4
#: The part of an array on which one thread works.
CHUNK_VALUES = PASS_VALUES // 8

#: Two sizes suit the hardware instead: what stays in the processor's cache, and the stretch of a
#: row that is worth a read or a write of its own.
CACHE_VALUES = 2**18
DISK_VALUES = 2**13


def split(length: int, width: int) -> list[slice]:
    """Cut a length into chunks of some width, or of 1 if that is less. The last may be shorter.

    >>> split(5, 3)
    [slice(0, 3, None), slice(3, 5, None)]
    """
    width = max(width, 1)
    return [slice(start, min(start + width, length)) for start in range(0, length, width)]
