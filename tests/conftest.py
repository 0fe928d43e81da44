import os
from importlib import import_module

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "quick", max_examples=15, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
pytest.register_assert_rewrite("flows")


@pytest.fixture
def tape():
    adjoint = import_module("firedrake.adjoint")
    adjoint.get_working_tape().clear_tape()
    adjoint.continue_annotation()
    yield adjoint.get_working_tape()
    adjoint.pause_annotation()
    adjoint.get_working_tape().clear_tape()
