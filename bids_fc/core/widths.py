"""How much work a kernel is given at once. Nothing else about a kernel depends on the device."""

from dataclasses import dataclass

MEGABYTE = 2**20
# A CPU gets a run in pieces of this size, which its threads share out. Larger ones would only take more memory.
CPU_CALL_BYTES = 24 * MEGABYTE
# A 2 mm run of 300 volumes needs half of this to be held whole.
MAX_GPU_BYTES = 1024 * MEGABYTE
GPU_MEMORY_SHARE = 1 / 8  # Several workers may use one GPU.


def padded_size(count: int) -> int:
    """The ``count`` rounded up to one of a few sizes, since every new array shape is compiled anew."""
    unit = max(64, 2 ** (count.bit_length() - 3))
    return -(-count // unit) * unit


@dataclass(frozen=True)
class Widths:
    """The memory that a kernel may use, from which the widths of its arrays follow.

    Attributes
    ----------
    call_bytes : int
        For the data of one call, which stay on the device while it searches.
    batch_bytes : int
        For the items that are computed side by side. A CPU has none. It is fastest on what fits into its cache, and
        batched LAPACK calls from two threads can deadlock.
    """

    call_bytes: int = CPU_CALL_BYTES
    batch_bytes: int = 0

    @classmethod
    def for_gpu(cls, memory_bytes: int) -> "Widths":
        allowed = min(int(GPU_MEMORY_SHARE * memory_bytes), MAX_GPU_BYTES)
        return cls(call_bytes=allowed, batch_bytes=allowed)

    def per_call(self, count: int, item_bytes: int) -> int:
        """How many of ``count`` items one call has room for. On a CPU that is the same for any ``count``."""
        needed = min(padded_size(count), self.call_bytes // item_bytes)
        return max(needed, CPU_CALL_BYTES // item_bytes, 1)

    def per_batch(self, count: int, working_bytes: int, at_least: int = 1) -> int:
        """How many of a call's ``count`` items are computed side by side, if each takes ``working_bytes``."""
        return min(count, max(self.batch_bytes // working_bytes, at_least))
