"""Every target in the table of patches exists in the installed vLLM.

Many patches are applied only on some machines or with some flags, so no other test may reach them.
"""

import pkgutil

import pytest

from vllm_blockserve.patches import PATCHES


@pytest.mark.parametrize("target", [target for entry in PATCHES for target in entry.targets])
def test_the_target_exists(target):
    pkgutil.resolve_name(target)  # This raises an ImportError or an AttributeError if it does not.
