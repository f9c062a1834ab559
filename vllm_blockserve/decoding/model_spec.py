"""What decoding needs to know of the model and the engine, and the options that these rule out."""

from dataclasses import dataclass, field, fields

from vllm_blockserve.decoding.options import DEFAULT_OPTIONS, OptionError, RequestOptions
from vllm_blockserve.decoding.schemes import Bidirectional, DecodingScheme

EDITING = ("editing_threshold", "max_post_steps")


@dataclass(frozen=True, slots=True)
class ModelSpec:
    mask_id: int
    max_model_len: int
    logit_shift: int = 0  # how many positions to the left a position's logits are read from
    scheme: DecodingScheme = field(default_factory=Bidirectional)
    strict_threshold: bool = (
        False  # whether a confidence must be above the threshold, and not only at it
    )
    supports_editing: bool = False
    scores_with_end_of_text: bool = False
    title: str = "this model"
    token_budget: int = 2**31  # the most tokens in a pass
    max_prefill_chunk: int = 2**31  # the most tokens that a prefill takes of a pass

    def validate_options(self, options: RequestOptions) -> None:
        """Refuse options that clash with each other or with the model."""
        refused = self.scheme.unsupported_options | (
            {} if self.supports_editing else dict.fromkeys(EDITING, "it was not trained to edit")
        )
        for name in (option.name for option in fields(options)):
            value = getattr(options, name)
            if value != getattr(DEFAULT_OPTIONS, name) and (
                reason := refused.get(name) or refused.get(f"{name}={value!s:.20}")
            ):
                raise OptionError(
                    name, f"{name}={value!r:.80} is not supported for {self.title}: {reason}"
                )
        self._check_lengths(options)
        if options.confidence == "entropy" and options.rule not in ("quota", "dream"):
            message = f"confidence='entropy' is no probability, so it needs rule='quota', not {options.rule!r}"
            raise OptionError("confidence", message)
        if options.refresh_interval > 1 and options.cache == "none":
            message = f"refresh_interval={options.refresh_interval} reuses KV, which cache='none' forbids; set it to 1"
            raise OptionError("refresh_interval", message)

    def _check_lengths(self, options: RequestOptions) -> None:
        length, steps, part = options.block_length, options.steps, options.sub_block_length
        for name, limit in (
            ("max_model_len", self.max_model_len),
            ("max_num_batched_tokens", self.token_budget),
        ):
            if length > limit:
                message = f"block_length={length} is above {name} ({limit}); lower it or raise --{name.replace('_', '-')}"
                raise OptionError("block_length", message)
        if steps and options.rule == "dream" and steps > self.max_model_len:
            raise OptionError(
                "steps", f"steps={steps} is above max_model_len ({self.max_model_len}); lower it"
            )
        if steps and options.rule != "dream" and steps > length:
            message = f"steps={steps} is above block_length ({length}); it counts the passes of one block, so lower it"
            raise OptionError("steps", message)
        if options.rule == "quota" and self.logit_shift and steps == 1 and length > 1:
            message = f"steps=1 is below 2, the least for {self.title}, whose first pass fixes one position"
            raise OptionError("steps", message)
        if part and length % part:
            raise OptionError(
                "sub_block_length", f"sub_block_length={part} must divide block_length ({length})"
            )
