"""Turns a workload's requests into token ids, so that every system gets the same prompts."""

import sys

from vllm.config import ModelConfig
from vllm.tokenizers import TokenizerLike

from vllm_blockserve.bench.trace import Prompt
from vllm_blockserve.bench.workloads import Chat, Request, Workload
from vllm_blockserve.models import special_tokens


def tokenize_workload(
    workload: Workload,
    model_config: ModelConfig,
    use_chat_template: bool,
    context_len: int | None = None,
) -> list[Prompt]:
    """`context_len` is by default the checkpoint's."""
    family = model_config.hf_config
    context_len = context_len or family.max_position_embeddings
    tokenizer = special_tokens.get_tokenizer(model_config)
    start_token_id = tokenizer.get_vocab().get(family.plain_prompt_start)
    closing_token_id = tokenizer.get_vocab().get(family.closing_token)

    prompts = []
    for number, request in enumerate(workload.requests, 1):
        chat = _as_chat(request)
        if use_chat_template and tokenizer.chat_template:
            token_ids = tokenizer.apply_chat_template(
                chat, add_generation_prompt=True, return_dict=False
            )
        else:
            token_ids = _encode_plain_text(chat, tokenizer, start_token_id)
            if len(token_ids) > 1 and token_ids[-1] == closing_token_id:
                token_ids = token_ids[:-1]  # As the server removes it from a text prompt.

        max_tokens = request.max_tokens or workload.max_tokens
        max_prompt_len = context_len - max_tokens
        if len(token_ids) > max_prompt_len:
            # lm-evaluation-harness truncates its tasks' prompts too. A user's own are left whole.
            is_task = workload.scorer is not None
            if not is_task or max_prompt_len <= 0:
                raise ValueError(
                    f"request {number} of {workload.name} has {len(token_ids)} prompt tokens and "
                    f"max_tokens={max_tokens}, which exceeds the model's context length "
                    f"({context_len}); shorten it, or lower --max-tokens or --requests"
                )
            print(
                f"Request {number} of {workload.name} is truncated on the left, to fit the "
                f"model's context length ({context_len}).",
                file=sys.stderr,
            )
            token_ids = token_ids[-max_prompt_len:]
        prompts.append(Prompt(token_ids=list(token_ids), max_tokens=max_tokens))
    return prompts


def _as_chat(request: Request) -> Chat:
    if isinstance(request.prompt, str):
        return [{"role": "user", "content": request.prompt}]
    return request.prompt


def _encode_plain_text(
    chat: Chat, tokenizer: TokenizerLike, start_token_id: int | None
) -> list[int]:
    token_ids = tokenizer.encode("\n".join(message["content"] for message in chat))
    if start_token_id is not None and token_ids[:1] != [start_token_id]:
        return [start_token_id, *token_ids]
    return token_ids
