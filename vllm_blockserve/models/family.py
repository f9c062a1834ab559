"""`ModelFamily`, which declares a model family, and what the rest of the plugin reads from it."""

import copy
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from vllm_blockserve.decoding.model_spec import ModelSpec
from vllm_blockserve.decoding.options import (
    DEFAULT_OPTIONS,
    RequestOptions,
    ServerOptions,
    parse_server_options,
)
from vllm_blockserve.decoding.schemes import Bidirectional, DecodingScheme
from vllm_blockserve.models.renaming import rename

if TYPE_CHECKING:
    from transformers import PretrainedConfig, PreTrainedTokenizerBase
    from vllm.config import ModelConfig, VllmConfig

# Other backends assume that the queries are the last tokens of the sequence. The current block
# may have a suffix of masks after it.
ATTENTION_BACKENDS = ("FLASH_ATTN", "FLASHINFER", "TRITON_ATTN", "CPU_ATTN")
# Without --long-prefill-token-threshold, one prefill takes at most this share of the token budget.
DEFAULT_PREFILL_SHARE = 0.25
# The parts of a family's declaration that a config.json, or --hf-overrides, may set.
OVERRIDABLE = {
    "model_type",
    "logit_shift",
    "strict_threshold",
    "scores_with_end_of_text",
    "mask_token_candidates",
    "end_of_turn",
    "plain_prompt_start",
}
# Fields that transformers has renamed, by the name that an older config.json has.
LEGACY_FIELD_NAMES = {"torch_dtype": "dtype", "rope_scaling": "rope_parameters"}


class ModelFamily:
    """The declaration of a model family, as a mixin for its Hugging Face config class.

    To add a family:
      1. Find the vLLM model that computes the same function, attention mask aside.
      2. In `families/`, subclass this and that model's config class, in this order. Set the four
         fields that have no default, and any other that differs. `families/sdar.py` is an example.
      3. Add the class to `registry.FAMILIES`, and its architecture to `config/unavailable.py`.
      4. Add its architecture to `reference/config.py`. Then `blockserve check MODEL` compares the
         engine with a model that reads the checkpoint independently.

    An instance is the engine's `model_config.hf_config`. It has the fields of config.json, but
    for those that have the name of something in this class and are not in `OVERRIDABLE`.
    """

    # Which checkpoints belong to the family. See also `matches`.

    title: ClassVar[str]
    """The family's name in messages."""
    architecture_names: ClassVar[tuple[str, ...]]
    """The values of `architectures` in its config.json files."""
    model_type: ClassVar[str]
    """The `model_type` in its config.json files. A checkpoint that has this type and an unknown
    architecture is rejected with a list of the supported families."""
    opt_in_architecture: ClassVar[str | None] = None
    """Set this to a new name if vLLM serves the same checkpoints for another task. BlockServe then
    takes them only with `--scheduler blockserve` or its key in `--additional-config`, and
    registers this name in place of `architecture_names`."""

    # How vLLM computes it. See also `translate_fields`.

    vllm_model: ClassVar[str]
    """The vLLM model class, as "module:Class". Its attention is made bidirectional elsewhere."""
    module_renames: ClassVar[Mapping[str, str]] = {}
    """From the checkpoint's module names to those of `vllm_model`, where they differ. A key
    matches the start of a name, and a `*` stands for a layer's index. The renames apply to
    weights, LoRAs and quantization configs."""
    required_config_values: ClassVar[Mapping[str, Any]] = {}
    """Fields of config.json that must have these values, or be absent or null. With any other, the
    authors' code computes something that `vllm_model` does not, so the checkpoint is rejected."""
    keeps_float32_on_cpu: ClassVar[bool] = False
    """Whether a float32 checkpoint stays float32 on a CPU. `--dtype auto` would round it."""

    # How it is decoded. See also `default_options`.

    scheme: ClassVar[DecodingScheme] = Bidirectional()
    """Its attention pattern, and so which KV is final. `decoding/schemes.py` has the choices."""
    logit_shift: ClassVar[int] = 0
    """Position p takes its logits from position p - logit_shift. This is 1 for a model that keeps
    the next-token head of the autoregressive model that it was tuned from."""
    strict_threshold: ClassVar[bool] = False
    """Whether its authors unmask at `confidence > threshold`, rather than at `>=`."""
    supports_editing: ClassVar[bool] = False
    """Whether it can replace unmasked tokens, as the option `editing_threshold` asks."""
    scores_with_end_of_text: ClassVar[bool] = False
    """Whether its authors append end-of-text to a continuation to compute its likelihood."""
    ignores_generation_config: ClassVar[bool] = False
    """Whether to ignore the sampling defaults in its generation_config.json, as left over from the
    autoregressive model that it was tuned from."""

    # Its special tokens, each as the tokenizer spells it, and its prompts.

    mask_token_candidates: ClassVar[tuple[str, ...]] = ()
    """If config.json has no `mask_token_id`, the first of these in the vocabulary is the mask."""
    end_of_text: ClassVar[str | None] = "<|endoftext|>"
    """The token that ends a document. With None it is the config's `eos_token_id`."""
    end_of_turn: ClassVar[str | None] = None
    """The token that ends a chat reply."""
    end_of_turn_text: ClassVar[str | None] = None
    """A stop string for chat replies, for a model that ends them with several tokens."""
    closing_token: ClassVar[str | None] = None
    """A token that the tokenizer appends to every text. It is moved from the end of the prompt to
    the end of a template or a scored continuation."""
    plain_prompt_start: ClassVar[str | None] = None
    """A token that the authors put before a prompt that has no chat template, and that the
    tokenizer does not add. The benchmark and the evaluation add it."""
    fallback_chat_template: ClassVar[Path | None] = None
    """A Jinja file, for checkpoints whose tokenizer has no chat template."""
    custom_tokenizer: ClassVar["type[PreTrainedTokenizerBase] | None"] = None
    """A class to use in place of the checkpoint's remote code. It must have the name that
    tokenizer_config.json gives as `tokenizer_class`."""

    # The state of an instance, which a family does not set.

    _config_json: Mapping[str, Any] = {}
    """The fields of config.json with `--hf-overrides`, before `translate_fields`."""
    _replaced_for_engine: Mapping[str, Any] = {}
    """The values that `set_for_engine` has replaced."""

    # A family may override the next three methods.

    @classmethod
    def matches(cls, fields: Mapping[str, Any], model_name: str) -> bool:
        """Whether a checkpoint belongs to this family.

        `fields` is its config.json, and `model_name` its Hub id or path. Override this to tell
        apart families that share an architecture, by a config key or by the name. Those must have
        the same `vllm_model` and `module_renames`, and the first match in `FAMILIES` wins.
        """
        architectures = fields.get("architectures") or ()
        return any(name in cls.architecture_names for name in architectures)

    @classmethod
    def translate_fields(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Turn the fields of config.json into those that `vllm_model` reads.

        It must leave its own output as it is, since `from_dict` also takes that of `to_dict`.
        `fields` is a copy, and may be changed. Raise `unsupported_error` for a variant that
        `required_config_values` can't describe.
        """
        return fields

    def default_options(self) -> RequestOptions:
        """The decoding options that apply where neither the server nor the request sets them."""
        return DEFAULT_OPTIONS

    @classmethod
    def registered_architectures(cls) -> tuple[str, ...]:
        """The names under which the family is in vLLM's model registry."""
        if cls.opt_in_architecture:
            return (cls.opt_in_architecture,)
        return cls.architecture_names

    @classmethod
    def from_dict(cls, fields: dict[str, Any], **kwargs: Any) -> Self:
        """Build the config from the fields of config.json. This overrides transformers' method."""
        for name, value in cls.required_config_values.items():
            if fields.get(name) not in (None, value):
                raise unsupported_error(f"{cls.title} with {name}={fields[name]!r:.80}")
        translated = cls.translate_fields(copy.deepcopy(fields))
        # Trainers add fields of their own, and one such as "scheme" would hide the declaration.
        declared = vars(ModelFamily).keys() | ModelFamily.__annotations__.keys()
        for name in declared - OVERRIDABLE:
            translated.pop(name, None)
        translated["_config_json"] = fields
        if cls.opt_in_architecture:
            translated["architectures"] = [cls.opt_in_architecture]
        return super().from_dict(translated, **kwargs)  # type: ignore[misc]

    def update(self, overrides: dict[str, Any]) -> None:
        """Apply `--hf-overrides` as an edit of config.json, so that derived fields follow."""
        before = vars(self.from_dict({**self._config_json}))
        after = vars(self.from_dict({**self._config_json, **overrides}))
        # Only the differences are copied, because vLLM has set attributes of its own by now.
        for name, value in after.items():
            if name not in before or before[name] != value:
                vars(self)[name] = value

    def set_for_engine(self, name: str, value: Any) -> None:
        """Change a field for this engine alone. `save_pretrained` writes its earlier value."""
        self._replaced_for_engine = {name: getattr(self, name), **self._replaced_for_engine}
        setattr(self, name, value)

    def to_dict(self) -> dict[str, Any]:
        """The fields as `vllm_model` reads them. This overrides transformers' method."""
        fields = super().to_dict()  # type: ignore[misc]
        fields.pop("_config_json", None)
        fields.pop("_replaced_for_engine", None)
        return fields

    def to_json_file(self, json_file_path: str | os.PathLike, use_diff: bool = True) -> None:
        """Write the checkpoint's own config.json, with what has been changed since it was read.

        transformers' `save_pretrained` calls this. The authors' code can read the result.
        """
        if not self._config_json:  # The config was built by its constructor.
            super().to_json_file(json_file_path, use_diff)  # type: ignore[misc]
            return
        fields = dict(self._config_json)
        as_read = self.from_dict(dict(fields)).to_dict()
        other_names = LEGACY_FIELD_NAMES | getattr(self, "attribute_map", {})
        for name, value in {**self.to_dict(), **self._replaced_for_engine}.items():
            if name.startswith("_") or (name in as_read and as_read[name] == value):
                continue
            names = [name, *(old for old, new in other_names.items() if new == name)]
            stored_names = [stored for stored in names if fields.get(stored) is not None]
            fields |= dict.fromkeys(stored_names or [name], value)
        Path(json_file_path).write_text(json.dumps(fields, indent=2, sort_keys=True) + "\n")

    @classmethod
    def to_vllm_name(cls, checkpoint_name: str) -> str:
        return rename(checkpoint_name, cls.module_renames)

    @classmethod
    def to_checkpoint_name(cls, vllm_name: str) -> str:
        return rename(vllm_name, {new: old for old, new in cls.module_renames.items()})


def is_blockserve_model(model_config: "ModelConfig | None") -> bool:
    return isinstance(getattr(model_config, "hf_config", None), ModelFamily)


def has_sliding_window(hf_config: "PretrainedConfig") -> bool:
    return "sliding_attention" in (getattr(hf_config, "layer_types", None) or ())


def unsupported_error(what: str) -> ValueError:
    """An error that says what is not supported, and lists the families that are."""
    titles = ", ".join(family.title for family in ModelFamily.__subclasses__())
    return ValueError(
        f"{what} is not supported by vllm-blockserve, which serves {titles} and their fine-tunes"
    )


def get_server_options(vllm_config: "VllmConfig") -> ServerOptions:
    """The options from `--additional-config`, over the family's defaults."""
    family = vllm_config.model_config.hf_config
    return parse_server_options(vllm_config.additional_config, family.default_options())


def get_model_spec(vllm_config: "VllmConfig") -> ModelSpec:
    """The family's declaration and the engine's limits, for code that does not import vLLM."""
    family = vllm_config.model_config.hf_config
    scheduler_config = vllm_config.scheduler_config
    token_budget = (
        scheduler_config.max_num_scheduled_tokens or scheduler_config.max_num_batched_tokens
    )
    max_prefill_chunk = token_budget
    if scheduler_config.enable_chunked_prefill:
        default_chunk = int(token_budget * DEFAULT_PREFILL_SHARE)
        chunk = scheduler_config.long_prefill_token_threshold or default_chunk
        max_prefill_chunk = min(chunk, token_budget)
    return ModelSpec(
        mask_id=family.mask_token_id,
        max_model_len=vllm_config.model_config.max_model_len,
        logit_shift=family.logit_shift,
        scheme=family.scheme,
        strict_threshold=family.strict_threshold,
        supports_editing=family.supports_editing,
        scores_with_end_of_text=family.scores_with_end_of_text,
        title=family.title,
        token_budget=token_budget,
        max_prefill_chunk=max_prefill_chunk,
    )
