"""Have the engine answer a few questions, in a way that the reference model can replay."""

from dataclasses import dataclass
from typing import Any

from vllm import LLM, SamplingParams, TokensPrompt
from vllm.logprobs import Logprob
from vllm.tokenizers import TokenizerLike

from vllm_blockserve.decoding.options import RequestOptions
from vllm_blockserve.models.family import get_server_options
from vllm_blockserve.reference.config import AttentionKind, ReferenceConfig
from vllm_blockserve.reference.replay import DecodedReply, DenoisingStep, denoising_steps
from vllm_blockserve.tools.engine import raise_if_failed

QUESTIONS = [
    "What is the capital of Peru?",
    "Count up from 3 to 40.",
    # Errors in positions grow with distance, and this one is longer than a sliding window.
    "A ferry leaves the harbor at dawn and crosses to the island, where the mail is unloaded and "
    "the nets are taken aboard. At noon it calls at the lighthouse, whose keeper asks for lamp "
    "oil, flour and news of the town. In the afternoon the wind turns, so the captain follows the "
    "coast and stops at two villages, one known for its cheese and the other for its boat "
    "builders. The ferry is home by dusk. List the places at which it stops, in order, and say "
    "what happens at each of them.",
]
MIN_REPLY_TOKENS = 32
NUM_LOGPROBS = 5


@dataclass(frozen=True)
class Reply:
    text: str
    logprobs: list[dict[int, Logprob]]  # For each token, as vLLM reports them.
    steps: list[DenoisingStep]  # Reconstructed from the reply's `decode_order`.

    def candidate_ids(self, index: int) -> list[int]:
        """The token that the engine chose at `index`, followed by its best alternatives."""
        return list(self.logprobs[index])[:NUM_LOGPROBS]


def generate_replies(llm: LLM, config: ReferenceConfig, dual_cache: bool) -> list[Reply]:
    """Answer QUESTIONS. `dual_cache` has a meaning for bidirectional models only."""
    server_defaults = get_server_options(llm.llm_engine.vllm_config).defaults
    options = _replayable_options(config, server_defaults, dual_cache)
    block_length = options["block_length"]
    num_blocks = max(MIN_REPLY_TOKENS // block_length, 2)
    max_prompt_len = max(llm.model_config.max_model_len - MIN_REPLY_TOKENS - 2 * block_length, 1)

    prompts = []
    params = []
    for question in QUESTIONS:
        token_ids = _encode(llm.get_tokenizer(), question)[-max_prompt_len:]
        prompts.append(TokensPrompt(prompt_token_ids=token_ids))
        # The replay needs whole blocks, and the first may begin inside the prompt.
        first_block_start = config.first_block_start(len(token_ids), block_length)
        reply_end = first_block_start + num_blocks * block_length
        params.append(
            SamplingParams(
                temperature=0,
                max_tokens=reply_end - len(token_ids),
                ignore_eos=True,
                logprobs=NUM_LOGPROBS,
                skip_reading_prefix_cache=True,
                extra_args=options,
            )
        )

    replies = []
    for output in llm.generate(prompts, params, use_tqdm=False):
        (completion,) = output.outputs
        raise_if_failed(completion)
        decoded = DecodedReply(
            prompt_token_ids=output.prompt_token_ids,
            token_ids=list(completion.token_ids),
            decode_order=completion.decode_order,
            block_length=block_length,
        )
        steps = list(denoising_steps(decoded, config))
        replies.append(Reply(text=completion.text, logprobs=completion.logprobs, steps=steps))
    return replies


def _replayable_options(
    config: ReferenceConfig, server_defaults: RequestOptions, dual_cache: bool
) -> dict[str, Any]:
    """Options that take few passes, and override each server default that a replay can't follow."""
    options: dict[str, Any] = {"decode_order": True, "end_tokens": "plain"}
    if server_defaults.editing_threshold is not None:
        # A reply doesn't show the tokens that edits replaced. A request can't unset the option,
        # but no confidence is above 1.
        options["editing_threshold"] = 1

    if config.attention is AttentionKind.BIDIRECTIONAL:
        return options | {
            "block_length": MIN_REPLY_TOKENS // 2,
            "rule": "quota",
            "steps": 2,
            "cache": "dual" if dual_cache else "none",
            "suffix": 0,
            "refresh_interval": 1,
            "guidance": 0,
        }
    return options | {
        "block_length": server_defaults.block_length,
        "rule": "threshold",
        "threshold": 0.1,
        "confidence": "probability",
        "sub_block_cache": False,
    }


def _encode(tokenizer: TokenizerLike, question: str) -> list[int]:
    if not tokenizer.chat_template:
        return tokenizer.encode(question)
    chat = [{"role": "user", "content": question}]
    return tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_dict=False)
