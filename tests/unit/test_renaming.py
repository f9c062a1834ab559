"""A family's module renames map names both ways."""

import pytest

from vllm_blockserve.models.renaming import NameMap

NAMES = NameMap(
    {
        "transformer.ff_out": "lm_head",
        "transformer.blocks.*.ff_proj": "model.layers.*.mlp.gate_proj",
        "transformer.blocks.*.up_proj": "model.layers.*.mlp.up_proj",
    }
)
PACKED_MODULES = {"gate_up_proj": ["gate_proj", "up_proj"]}


@pytest.mark.parametrize(
    ("checkpoint_name", "vllm_name"),
    [
        ("transformer.ff_out", "lm_head"),
        ("transformer.blocks.12.ff_proj.weight", "model.layers.12.mlp.gate_proj.weight"),
        ("transformer.ff_output", "transformer.ff_output"),
    ],
)
def test_a_name_maps_both_ways(checkpoint_name, vllm_name):
    assert NAMES.to_vllm(checkpoint_name) == vllm_name
    assert NAMES.to_checkpoint(vllm_name) == checkpoint_name


def test_a_fused_projection_holds_several_of_the_checkpoints_modules():
    modules = NAMES.checkpoint_modules("model.layers.3.mlp.gate_up_proj", PACKED_MODULES)

    assert modules == ["transformer.blocks.3.ff_proj", "transformer.blocks.3.up_proj"]


def test_a_module_that_is_not_fused_holds_one():
    assert NAMES.checkpoint_modules("lm_head", PACKED_MODULES) == ["transformer.ff_out"]
