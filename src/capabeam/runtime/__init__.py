"""How kernels are compiled, cached, linked to BLAS and given threads. No mathematics."""

import os
import threading

# Any other process that runs this code is a forked child.
FIRST_PROCESS = os.getpid()

# Held while Numba is first imported: a child forked half way through could never finish that.
IMPORTING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=IMPORTING.acquire,
        after_in_parent=IMPORTING.release,
        after_in_child=IMPORTING.release,
    )
