import pytest

pytest.register_assert_rewrite("gpu_checks")
