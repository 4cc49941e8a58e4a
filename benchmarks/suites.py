"""The asv suites."""

import tempfile

from . import scaling
from .measure import exponent, python, sized, timed
from .workloads import WORKLOADS, iterations_of, rate_of


class Workloads:
    """Warm calls: `setup` has loaded the kernels."""

    params = sized(list(WORKLOADS), ["paper"])
    param_names = ("workload",)
    timeout = 600

    def setup(self, name):
        self.call = WORKLOADS[name]()
        self.result = self.call()

    def time_call(self, _):
        self.call()

    def peakmem_call(self, _):
        self.call()

    def track_sum_rate(self, _):
        return rate_of(self.result)

    def track_iterations(self, _):
        return iterations_of(self.result)

    track_sum_rate.unit = "bit/s/Hz"
    track_iterations.unit = "iterations"


class Process:
    """`capabeam solve` as a whole process, with and without compilation."""

    timeout = 300

    def track_first_solve(self):
        with tempfile.TemporaryDirectory() as empty:
            return timed(lambda: python("-m", "capabeam", "solve", NUMBA_CACHE_DIR=empty))[0]

    def track_later_solve(self):
        python("-m", "capabeam", "solve")
        return timed(lambda: python("-m", "capabeam", "solve"), 5)[0]

    def timeraw_import(self):
        return "import capabeam"

    track_first_solve.unit = track_later_solve.unit = "seconds"


class Exponents:
    """The fitted slope of log time on log size."""

    params = sized(
        ["M_B: literal", "M_B: fixed grid", "users: default", "modes: default"], ["M_B: fixed grid"]
    )
    param_names = ("curve",)
    timeout = 600

    def track_exponent(self, curve):
        sizes, seconds, _ = zip(*scaling.measure(*curve.split(": ")), strict=True)
        return exponent(sizes, seconds)

    track_exponent.unit = "exponent"
