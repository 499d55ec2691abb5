"""Handing freed memory back to the system.

glibc keeps what arrays of up to 32 MB leave behind, apart for each thread. In a large fit those holes add up to a
tenth of the memory. Other C libraries give such blocks back by themselves.
"""

import ctypes
import sys

_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def trim() -> None:
    if _TRIM is not None:
        _TRIM(0)
