"""A small random ModernBERT that transformers saves, and transformers' own way to fill its holes."""

import json

import torch
from tokenizers import Tokenizer
from tokenizers.processors import TemplateProcessing
from toys import MASK, VOCAB_SIZE, toy_path
from transformers import ModernBertConfig, ModernBertForMaskedLM, PreTrainedTokenizerFast

from vllm_blockserve.bench.infill import unmask_most_confident

CLS, SEP, PAD = 1, 2, 3
WINDOW_RADIUS = 8
OPT_IN = {"additional_config": {"blockserve": {"drafts": 0}}}


def save_tiny_modernbert(folder):
    torch.manual_seed(0)
    config = ModernBertConfig(
        vocab_size=VOCAB_SIZE,
        hidden_size=64,
        intermediate_size=96,
        num_attention_heads=2,
        num_hidden_layers=4,
        local_attention=2 * WINDOW_RADIUS,
        max_position_embeddings=512,
        bos_token_id=CLS,
        cls_token_id=CLS,
        eos_token_id=SEP,
        sep_token_id=SEP,
        pad_token_id=PAD,
    )
    model = ModernBertForMaskedLM(config)
    for name, parameter in model.named_parameters():
        if (
            "norm" not in name
        ):  # transformers' initial weights are too small for the context to matter.
            torch.nn.init.normal_(parameter, std=0.2)
    model.save_pretrained(folder)

    text = (toy_path("llada") / "tokenizer.json").read_text()
    renamed = {
        "startoftext": "[CLS]",
        "start_header_id": "[SEP]",
        "end_header_id": "[PAD]",
        "mdm_mask": "[MASK]",
    }
    for old, new in renamed.items():
        text = text.replace(json.dumps(f"<|{old}|>"), json.dumps(new))
    tokenizer = Tokenizer.from_str(text)
    tokenizer.post_processor = TemplateProcessing(
        "[CLS] $A [SEP]", special_tokens=[("[CLS]", CLS), ("[SEP]", SEP)]
    )
    special = {
        "cls_token": "[CLS]",
        "sep_token": "[SEP]",
        "pad_token": "[PAD]",
        "mask_token": "[MASK]",
    }
    PreTrainedTokenizerFast(tokenizer_object=tokenizer, **special).save_pretrained(folder)
    return folder


def fill_with_transformers(model, token_ids, mask_id=MASK):
    """One token in each forward pass, the most confident first."""
    sequence = torch.tensor(token_ids)
    while mask_id in sequence:
        unmask_most_confident(model, [sequence], mask_id)
    return sequence.tolist()


def with_holes(token_ids, every, mask_id=MASK):
    return [
        mask_id if index % every == every - 1 else token for index, token in enumerate(token_ids)
    ]


def one_token_a_pass(template):
    return {"template": template, "block_length": len(template), "rule": "quota"}
