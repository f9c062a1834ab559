"""What decoding needs to know about the model and the engine, and the options this rules out."""

from dataclasses import dataclass, field, fields

from vllm_blockserve.decoding.options import DEFAULT_OPTIONS, OptionError, RequestOptions
from vllm_blockserve.decoding.schemes import Bidirectional, DecodingScheme

EDITING_OPTIONS = ("editing_threshold", "max_post_steps")
UNLIMITED = 2**31


@dataclass(frozen=True, slots=True)
class ModelSpec:
    mask_id: int
    max_model_len: int
    logit_shift: int = 0  # Position p takes its logits from position p - logit_shift.
    scheme: DecodingScheme = field(default_factory=Bidirectional)
    strict_threshold: bool = False  # Whether a confidence must exceed the threshold, or reach it.
    supports_editing: bool = False
    scores_with_end_of_text: bool = False  # Whether end-of-text closes a scored continuation.
    title: str = "this model"  # For error messages.
    token_budget: int = UNLIMITED  # The most tokens in one forward pass.
    max_prefill_chunk: int = UNLIMITED  # The most of those that one prefill takes.

    def validate_options(self, options: RequestOptions) -> None:
        """Reject options that conflict with each other, or with the model."""
        self._validate_supported(options)
        self._validate_block_length(options)
        self._validate_steps(options)
        if options.confidence == "entropy" and options.rule not in ("quota", "dream"):
            raise OptionError(
                "confidence",
                "confidence='entropy' is no probability, so it needs rule='quota', "
                f"not {options.rule!r}",
            )
        if options.refresh_interval > 1 and options.cache == "none":
            raise OptionError(
                "refresh_interval",
                f"refresh_interval={options.refresh_interval} reuses KV, which cache='none' "
                "forbids; set it to 1",
            )

    def _validate_supported(self, options: RequestOptions) -> None:
        reasons = self.scheme.unsupported_options
        if not self.supports_editing:
            reasons = reasons | dict.fromkeys(EDITING_OPTIONS, "it was not trained to edit")
        for option in fields(options):
            name = option.name
            value = getattr(options, name)
            if value == getattr(DEFAULT_OPTIONS, name):
                continue
            reason = reasons.get(name) or reasons.get(f"{name}={value!s:.20}")
            if reason:
                raise OptionError(
                    name, f"{name}={value!r:.80} is not supported for {self.title}: {reason}"
                )

    def _validate_block_length(self, options: RequestOptions) -> None:
        block_length = options.block_length
        limits = {"max_model_len": self.max_model_len, "max_num_batched_tokens": self.token_budget}
        for name, limit in limits.items():
            if block_length > limit:
                flag = "--" + name.replace("_", "-")
                raise OptionError(
                    "block_length",
                    f"block_length={block_length} is above {name} ({limit}); "
                    f"lower it or raise {flag}",
                )
        if options.sub_block_length and block_length % options.sub_block_length:
            raise OptionError(
                "sub_block_length",
                f"sub_block_length={options.sub_block_length} must divide block_length "
                f"({block_length})",
            )

    def _validate_steps(self, options: RequestOptions) -> None:
        steps = options.steps
        if steps is None:
            return
        if options.rule == "dream" and steps > self.max_model_len:
            raise OptionError(
                "steps", f"steps={steps} is above max_model_len ({self.max_model_len}); lower it"
            )
        if options.rule != "dream" and steps > options.block_length:
            raise OptionError(
                "steps",
                f"steps={steps} is above block_length ({options.block_length}); it counts the "
                "passes of one block, so lower it",
            )
        if options.rule == "quota" and self.logit_shift and steps == 1 and options.block_length > 1:
            raise OptionError(
                "steps",
                f"steps=1 is below 2, the least for {self.title}, whose first step unmasks a "
                "single token",
            )
