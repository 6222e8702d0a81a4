"""Cores, threads, memory and the lifetime of worker processes."""

import ctypes
import functools
import gc
import os
import platform
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import joblib
import psutil
import torch

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def usable_cores() -> int:
    """The cores that affinity, cgroups and a SLURM allocation leave to this process."""
    cores = joblib.cpu_count()
    return min(cores, int(os.environ.get("SLURM_CPUS_PER_TASK") or cores))


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@functools.cache
def _keep_freed_memory() -> None:
    """Have glibc reuse activation buffers, instead of faulting in fresh pages at every step."""
    if libc := _glibc():
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def release_freed_memory() -> None:
    """Have glibc return the holes in its heap, which small lasting objects keep it from reusing."""
    if libc := _glibc():
        libc.malloc_trim(0)


@contextmanager
def old_objects_uncollected() -> Iterator[None]:
    """Keep the garbage collector from walking through every imported module, over and over, during a fit."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@contextmanager
def computing(threads: int) -> Iterator[None]:
    """Fix torch's thread count, which decides the order of sums, and flush denormals, which are slow."""
    _keep_freed_memory()
    threads_before = torch.get_num_threads()
    flushed_before = (torch.tensor(1e-30, dtype=torch.float32) * 1e-10).item() == 0
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(flushed_before)
        torch.set_num_threads(threads_before)


@functools.cache
def exit_with(parent_pid: int) -> None:
    """End this process as soon as its parent is gone, however that died."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.25)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
