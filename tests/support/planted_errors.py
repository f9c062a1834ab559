"""Errors in how the engine reads a checkpoint. `blockserve check` must find each of them.

Each function plants its error, and must be called before the engine starts.
"""

from vllm_blockserve.decoding.schemes import BlockCausal, CausalPrefix
from vllm_blockserve.models.family import ModelFamily
from vllm_blockserve.models.registry import FAMILIES
from vllm_blockserve.models.tensor_check import TensorCheck


def wrong_rope_theta(monkeypatch, factor=0.1):
    original = ModelFamily.from_dict.__func__

    def from_dict(cls, fields, **kwargs):
        config = original(cls, fields, **kwargs)
        if "rope_theta" in config.rope_parameters:
            config.rope_parameters["rope_theta"] *= factor
        else:  # ModernBERT has a set of parameters for each type of layer.
            for parameters in config.rope_parameters.values():
                parameters["rope_theta"] *= factor
        vars(config).pop("rope_theta", None)
        return config

    monkeypatch.setattr(ModelFamily, "from_dict", classmethod(from_dict))


def wrong_logit_shift(monkeypatch):
    for family in FAMILIES:
        monkeypatch.setattr(family, "logit_shift", 1 - family.logit_shift)


def wrong_block_edge(monkeypatch):
    """The prompt's causal blocks are twice as long as they should be."""
    monkeypatch.setattr(
        BlockCausal, "causal_block_size", lambda self, block_length: 2 * block_length
    )
    monkeypatch.setattr(CausalPrefix, "causal_block_size", lambda self, block_length: 2)

    # The first block to be decoded still starts where it should.
    monkeypatch.setattr(
        BlockCausal,
        "first_block_start",
        lambda self, prompt_len, block_length: prompt_len - prompt_len % block_length,
    )
    monkeypatch.setattr(
        CausalPrefix, "first_block_start", lambda self, prompt_len, block_length: prompt_len
    )


def lost_layer(monkeypatch):
    """The second layer's attention has an output projection of zeros."""
    original = TensorCheck._check_tensor  # It is called with each tensor of the checkpoint.

    def zero_the_projection(self, stored_name, name, tensor):
        if ".1." in name and name.endswith(("o_proj.weight", "attn.Wo.weight")):
            tensor.zero_()
        return original(self, stored_name, name, tensor)

    monkeypatch.setattr(TensorCheck, "_check_tensor", zero_the_projection)
