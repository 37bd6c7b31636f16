import contextlib
import ctypes
import os
import threading

import numpy as np
import pytest
import torch

import mscn_fast as mf
from mscn_fast.codec import forking

PICTURE = np.random.default_rng(0).integers(0, 256, (32, 32, 3), dtype=np.uint8)
LIBC = ctypes.CDLL(None)


@contextlib.contextmanager
def thread_that_lingers(work):
    """It does the work, and then spins in a native destructor until the function that this yields is called."""
    lock, key, released = ctypes.c_int(), ctypes.c_uint(), threading.Event()
    LIBC.pthread_spin_init(ctypes.byref(lock), 0)
    LIBC.pthread_spin_lock(ctypes.byref(lock))
    assert LIBC.pthread_key_create(ctypes.byref(key), LIBC.pthread_spin_lock) == 0

    def run():
        work()
        LIBC.pthread_setspecific(key, ctypes.byref(lock))
        worked.set()

    def release():
        released.set()
        LIBC.pthread_spin_unlock(ctypes.byref(lock))

    worked, thread = threading.Event(), threading.Thread(target=run)
    thread.start()
    try:
        assert worked.wait(120)
        thread.join(2)  # from Python 3.13 on, it waits for the destructors too
        yield release, released
    finally:
        release()
        while os.path.exists(f"/proc/self/task/{thread.native_id}"):
            os.sched_yield()
        LIBC.pthread_key_delete(key)


def is_set_in_a_child(event):
    if not (child := os.fork()):
        os._exit(event.is_set())
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 1


@pytest.mark.parametrize("call", ["encode", "decode", "adapt", "render"])
def test_a_fork_waits_for_a_thread_that_is_still_ending(call, monkeypatch):
    monkeypatch.setattr(forking, "_PATIENCE", 60)
    monkeypatch.setattr(forking._Witness, "saw_an_end", False)
    data, model = mf.encode(PICTURE), mf.load_model()
    coords = model.patch_coords
    work = {
        "encode": lambda: mf.encode(PICTURE),
        "decode": lambda: mf.decode(data),
        "adapt": lambda: model.adapt([PICTURE]),
        "render": lambda: model.render(torch.zeros(model.space.size), coords),
    }
    with thread_that_lingers(work[call]) as (release, released):
        threading.Timer(0.2, release).start()
        assert is_set_in_a_child(released)


def test_a_fork_does_not_wait_for_ever(monkeypatch):
    monkeypatch.setattr(forking, "_PATIENCE", 0.05)
    with thread_that_lingers(lambda: mf.encode(PICTURE)) as (_, released):
        assert not is_set_in_a_child(released)
