"""The pytest-benchmark suite. asv imports this folder too, so pytest itself is not imported."""

from .workloads import WORKLOADS, iterations_of, rate_of


def pytest_generate_tests(metafunc):
    metafunc.parametrize("name", WORKLOADS)


def test_workload(benchmark, name):
    call = WORKLOADS[name]()
    warm = call()
    result = benchmark(call)
    benchmark.extra_info.update(sum_rate=rate_of(result), iterations=iterations_of(result))
    assert rate_of(result) == rate_of(warm) > 0
