"""A tiny random ModernBERT, and infilling with transformers to compare the engine with."""

import json

import torch
from tokenizers import Tokenizer
from tokenizers.processors import TemplateProcessing
from toys import MASK, VOCAB_SIZE, toy_path
from transformers import ModernBertConfig, ModernBertForMaskedLM, PreTrainedTokenizerFast

from vllm_blockserve.bench.infill import unmask_most_confident

# Token ids of the tiny model's tokenizer.
CLS = 1
SEP = 2
PAD = 3
WINDOW_RADIUS = 8
# Engine arguments that ask BlockServe to serve a masked language model.
OPT_IN = {"additional_config": {"blockserve": {"drafts": 0}}}


def save_tiny_modernbert(folder):
    _random_model().save_pretrained(folder)
    _bert_style_tokenizer().save_pretrained(folder)
    return folder


def _random_model():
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
    # transformers' initial weights are too small for the context to matter.
    for name, parameter in model.named_parameters():
        if "norm" not in name:
            torch.nn.init.normal_(parameter, std=0.2)
    return model


def _bert_style_tokenizer():
    """The LLaDA toy's tokenizer, with BERT's special tokens around every text."""
    bert_names = {
        "<|startoftext|>": "[CLS]",
        "<|start_header_id|>": "[SEP]",
        "<|end_header_id|>": "[PAD]",
        "<|mdm_mask|>": "[MASK]",
    }
    tokenizer_json = (toy_path("llada") / "tokenizer.json").read_text()
    for llada_name, bert_name in bert_names.items():
        tokenizer_json = tokenizer_json.replace(json.dumps(llada_name), json.dumps(bert_name))
    tokenizer = Tokenizer.from_str(tokenizer_json)
    tokenizer.post_processor = TemplateProcessing(
        "[CLS] $A [SEP]", special_tokens=[("[CLS]", CLS), ("[SEP]", SEP)]
    )
    return PreTrainedTokenizerFast(
        tokenizer_object=tokenizer,
        cls_token="[CLS]",
        sep_token="[SEP]",
        pad_token="[PAD]",
        mask_token="[MASK]",
    )


def fill_with_transformers(model, token_ids, mask_id=MASK):
    """Unmask one token in each forward pass, the most confident first."""
    sequence = torch.tensor(token_ids)
    while mask_id in sequence:
        unmask_most_confident(model, [sequence], mask_id)
    return sequence.tolist()


def with_holes(token_ids, every, mask_id=MASK):
    """Mask the last token of each run of `every` tokens."""
    masked = list(token_ids)
    for index in range(every - 1, len(masked), every):
        masked[index] = mask_id
    return masked


def one_token_a_pass(template):
    """The options with which the engine fills a template as `fill_with_transformers` does."""
    return {"template": template, "block_length": len(template), "rule": "quota"}
