"""The toys' tokenizer. The two toys differ only in the text of their special tokens."""

import random
from typing import NamedTuple

from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers

from vllm_blockserve.toy import tasks

VOCAB_SIZE = 1024


class SpecialTokens(NamedTuple):
    """The special tokens' text. The index of a field is its token id."""

    eos: str
    bos: str
    header_start: str
    header_end: str
    end_of_turn: str
    mask: str

    def chat_template(self) -> str:
        def header(role: str) -> str:
            return self.header_start + role + self.header_end

        message = header("{{ m['role'] }}") + "{{ m['content'] | trim }}" + self.end_of_turn
        conversation = "{% for m in messages %}" + message + "{% endfor %}"
        generation_prompt = "{% if add_generation_prompt %}" + header("assistant") + "{% endif %}"
        return "{{ bos_token }}" + conversation + generation_prompt


EOS_ID = SpecialTokens._fields.index("eos")
BOS_ID = SpecialTokens._fields.index("bos")
HEADER_START_ID = SpecialTokens._fields.index("header_start")
HEADER_END_ID = SpecialTokens._fields.index("header_end")
END_OF_TURN_ID = SpecialTokens._fields.index("end_of_turn")
MASK_ID = SpecialTokens._fields.index("mask")

SPECIAL_TOKENS = {
    "llada": SpecialTokens(
        eos="<|endoftext|>",
        bos="<|startoftext|>",
        header_start="<|start_header_id|>",
        header_end="<|end_header_id|>",
        end_of_turn="<|eot_id|>",
        mask="<|mdm_mask|>",
    ),
    "dream": SpecialTokens(
        eos="<|endoftext|>",
        bos="<|beginoftext|>",
        header_start="<|im_start|>",
        header_end="<|im_sep|>",
        end_of_turn="<|im_end|>",
        mask="<|mask|>",
    ),
}


def train_tokenizer() -> Tokenizer:
    """Train a byte-level BPE, which can encode any text, with LLaDA's special tokens.

    Each word of the toy language becomes one token.
    """
    rng = random.Random(0)
    corpus = ["system", "user", "assistant"] * 50
    for _ in range(3000):
        question, answer = tasks.request(rng, rng.choice(tasks.KINDS), rng.randint(2, 60))
        corpus.append(answer)
        for message in tasks.messages(rng, question, num_filler_words=5):
            corpus.append(message["content"])

    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=VOCAB_SIZE,
        special_tokens=list(SPECIAL_TOKENS["llada"]),
        initial_alphabet=sorted(pre_tokenizers.ByteLevel.alphabet()),
        show_progress=False,
    )
    tokenizer.train_from_iterator(corpus, trainer)
    return tokenizer


def serialize_tokenizer(tokenizer: Tokenizer, family: str) -> str:
    """The contents of tokenizer.json, with the family's own special tokens."""
    text = tokenizer.to_str()
    for trained_name, own_name in zip(SPECIAL_TOKENS["llada"], SPECIAL_TOKENS[family]):
        text = text.replace(trained_name, own_name)
    return text
