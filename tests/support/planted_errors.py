"""Errors in how the engine reads a checkpoint, planted before it starts. `blockserve check` must find each."""

from vllm_blockserve.decoding.schemes import BlockCausal, CausalPrefix
from vllm_blockserve.models.family import ModelFamily
from vllm_blockserve.models.registry import FAMILIES
from vllm_blockserve.models.tensor_check import TensorCheck


def wrong_rope_theta(monkeypatch, factor=0.1):
    from_dict = ModelFamily.from_dict.__func__

    def misread(cls, fields, **settings):
        config = from_dict(cls, fields, **settings)
        rope = config.rope_parameters
        for parameters in [rope] if "rope_theta" in rope else rope.values():
            parameters["rope_theta"] *= factor
        vars(config).pop("rope_theta", None)
        return config

    monkeypatch.setattr(ModelFamily, "from_dict", classmethod(misread))


def wrong_logit_shift(monkeypatch):
    for family in FAMILIES:
        monkeypatch.setattr(family, "logit_shift", 1 - family.logit_shift)


def wrong_block_edge(monkeypatch):
    """The prompt's positions see twice as far ahead as they should."""
    monkeypatch.setattr(
        BlockCausal, "causal_block_size", lambda self, block_length: 2 * block_length
    )
    monkeypatch.setattr(
        BlockCausal,
        "first_block_start",
        lambda self, prompt_len, block_length: prompt_len - prompt_len % block_length,
    )
    monkeypatch.setattr(CausalPrefix, "causal_block_size", lambda self, block_length: 2)
    monkeypatch.setattr(
        CausalPrefix, "first_block_start", lambda self, prompt_len, block_length: prompt_len
    )


def lost_layer(monkeypatch):
    """The attention of the second layer adds nothing."""
    stands_for = TensorCheck._stands_for

    def zeroing(self, stored, name, tensor):
        if ".1." in name and name.endswith(("o_proj.weight", "attn.Wo.weight")):
            tensor.zero_()
        return stands_for(self, stored, name, tensor)

    monkeypatch.setattr(TensorCheck, "_stands_for", zeroing)
