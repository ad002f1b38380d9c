import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each of many hundred processes compiles the source anew.

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("support")

from support import fourteen, saved  # noqa: E402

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
