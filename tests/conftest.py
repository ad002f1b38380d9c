import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each of many hundred processes compiles the source anew.
# A port is bound some time after it was found free, so each worker keeps to ports of its own.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 3
os.environ["DMAC_PORTS"] = f"{10_000 + 7_500 * _WORKER}-{16_900 + 7_500 * _WORKER}"

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

pytest.register_assert_rewrite("support")

from harness.cluster import results_of  # noqa: E402
from support import LONG_RUN, cli, fourteen, saved  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def grid(tmp_path):
    return saved(fourteen(), tmp_path)


@pytest.fixture
def small(tmp_path):
    """Five agents on a ring."""
    return saved(fourteen(5, topology="ring"), tmp_path)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The results of a long run of `small` with noise seed 1."""
    system = saved(fourteen(5, topology="ring"), tmp_path_factory.mktemp("undisturbed"))
    cli("run", system, *LONG_RUN, "--noise-seed=1")
    return results_of(system)
