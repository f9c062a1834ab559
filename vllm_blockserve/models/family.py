"""What a model family states about itself, and what the rest of the plugin reads from that."""

import copy
import functools
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar

from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import (
    DEFAULT_OPTIONS,
    RequestOptions,
    ServerOptions,
    parse_server_options,
)
from vllm_blockserve.decoding.schemes import Bidirectional, DecodingScheme

# The others take a query for the end of its row, which an open block is not.
ATTENTION_BACKENDS = ("FLASH_ATTN", "FLASHINFER", "TRITON_ATTN", "CPU_ATTN")
# By default, a long prompt takes at most this share of a pass.
CHUNKS_IN_BUDGET = 4


class ModelFamily:
    """Mixed into a family's Hugging Face config, before it."""

    model_type: ClassVar[str]
    title: ClassVar[str]
    architecture_names: ClassVar[tuple[str, ...]]
    # Set where vLLM serves the checkpoint too. We then serve it only when asked to, and under this name.
    opt_in_architecture: ClassVar[str | None] = None
    network: ClassVar[str]  # the vLLM model that computes it, as module:class
    # Module names that are not that model's. A star stands for a layer's number.
    renames: ClassVar[Mapping[str, str]] = {}
    # The authors' code builds another network for any other value of these.
    required: ClassVar[Mapping[str, Any]] = {}

    scheme: ClassVar[DecodingScheme] = Bidirectional()
    logit_shift: ClassVar[int] = 0
    strict_threshold: ClassVar[bool] = False
    supports_editing: ClassVar[bool] = False
    scores_with_end_of_text: ClassVar[bool] = False
    keeps_float32_on_cpu: ClassVar[bool] = (
        False  # where vLLM's default dtype would round it to half precision
    )
    inherits_sampling_defaults: ClassVar[bool] = (
        False  # from a model that it was tuned from, so they don't apply
    )

    # Tokens by name. The mask's is used only if the config has no mask_token_id.
    mask_tokens: ClassVar[tuple[str, ...]] = ()
    end_of_text: ClassVar[str | None] = "<|endoftext|>"  # None for the config's eos_token_id
    end_of_turn: ClassVar[str | None] = None
    end_of_turn_text: ClassVar[str | None] = None  # for a model that spells it in several tokens
    closing_token: ClassVar[str | None] = None  # the tokenizer puts this after every text
    fallback_chat_template: ClassVar[Path | None] = None  # used if the tokenizer has none
    plain_prompt_start: ClassVar[str | None] = (
        None  # what the authors put first where there is no chat template
    )

    source: dict[str, Any]  # config.json, with the overrides

    @classmethod
    def translate(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """From config.json's fields to those that the network reads."""
        return fields

    @classmethod
    def registered_architectures(cls) -> tuple[str, ...]:
        return (cls.opt_in_architecture,) if cls.opt_in_architecture else cls.architecture_names

    def default_options(self) -> RequestOptions:
        return DEFAULT_OPTIONS

    @classmethod
    def from_dict(cls, fields: dict[str, Any], **settings: Any) -> Any:
        fields, named = fields.get("source", fields), set(fields.get("architectures") or ())
        kin = (
            family for family in ModelFamily.__subclasses__() if family.model_type == cls.model_type
        )
        family: Any = next(
            (family for family in kin if named & set(family.architecture_names)), cls
        )
        if named and not named & set(family.architecture_names):
            raise unsupported_error(
                f"the architecture {', '.join(sorted(named))} of model type {cls.model_type!r}"
            )
        for name, value in family.required.items():
            if fields.get(name) not in (None, value):
                raise unsupported_error(f"{family.title} with {name}={fields[name]!r:.80}")
        translated = family.translate(copy.deepcopy(fields)) | {"source": fields}
        if family.opt_in_architecture:
            translated["architectures"] = [family.opt_in_architecture]
        return super(ModelFamily, family).from_dict(translated, **settings)  # type: ignore[misc]

    def update(self, changes: dict[str, Any]) -> None:
        """An override acts as the same edit of config.json would, on all that is derived from it too."""
        before, after = (
            vars(self.from_dict(source)) for source in (self.source, self.source | changes)
        )
        vars(self).update(
            {
                name: value
                for name, value in after.items()
                if name not in before or before[name] != value
            }
        )

    @classmethod
    def network_name(cls, name: str) -> str:
        return _rename(name, cls.renames.items())

    @classmethod
    def checkpoint_name(cls, name: str) -> str:
        return _rename(name, ((new, old) for old, new in cls.renames.items()))


@functools.cache
def rename_pattern(old: str, new: str) -> tuple[re.Pattern, str]:
    return re.compile("^" + re.escape(old).replace(r"\*", r"(\d+)") + r"(?=\.|$)"), new.replace(
        "*", r"\1"
    )


def _rename(name: str, pairs: Iterable[tuple[str, str]]) -> str:
    for pair in pairs:
        pattern, replacement = rename_pattern(*pair)
        if pattern.match(name):
            return pattern.sub(replacement, name)
    return name


def is_blockserve_model(model_config: Any) -> bool:
    return isinstance(getattr(model_config, "hf_config", None), ModelFamily)


def has_sliding_window(hf_config: Any) -> bool:
    return "sliding_attention" in (getattr(hf_config, "layer_types", None) or ())


def unsupported_error(what: str) -> ValueError:
    titles = ", ".join(family.title for family in ModelFamily.__subclasses__())
    return ValueError(
        f"{what} is not supported by vllm-blockserve, which serves {titles} and their fine-tunes"
    )


def get_server_options(vllm_config: Any) -> ServerOptions:
    return parse_server_options(
        vllm_config.additional_config, vllm_config.model_config.hf_config.default_options()
    )


def get_model_spec(vllm_config: Any) -> ModelSpec:
    family, limits = vllm_config.model_config.hf_config, vllm_config.scheduler_config
    budget = limits.max_num_scheduled_tokens or limits.max_num_batched_tokens
    chunk = min(limits.long_prefill_token_threshold or budget // CHUNKS_IN_BUDGET, budget)
    return ModelSpec(
        family.mask_token_id, vllm_config.model_config.max_model_len, family.logit_shift, family.scheme,
        family.strict_threshold, family.supports_editing, family.scores_with_end_of_text, family.title,
        budget, chunk if limits.enable_chunked_prefill else budget,
    )  # fmt: skip
