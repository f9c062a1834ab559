"""The option `template`: an output whose tokens are given, except for its masks."""

from prompts import greedy_params, random_prompt, user_message
from toys import END_OF_TURN, MASK
from vllm import SamplingParams


def test_a_text_template_is_filled_past_the_end_token_in_it(llada):
    tokenizer = llada.llm.get_tokenizer()
    mask = tokenizer.decode([MASK])
    template = f"Sure: 3{mask}{mask} 6<|eot_id|>{mask}"
    options = {"template": template, "decode_order": True}
    params = SamplingParams(max_tokens=32, logprobs=1, extra_args=options)

    (request_output,) = llada.llm.chat(
        user_message("Count up from 3 to 7."), params, use_tqdm=False
    )

    (output,) = request_output.outputs
    assert output.text.startswith("Sure: 3 4 5 6")
    assert output.token_ids[-2] == END_OF_TURN
    # The given tokens are reported as certain, and as unmasked before the first pass.
    template_ids = tokenizer.encode(template, add_special_tokens=False)
    is_given = [token_id != MASK for token_id in template_ids]
    assert [order == 0 for order in output.decode_order] == is_given
    for token_id, logprobs, given in zip(output.token_ids, output.logprobs, is_given):
        if given:
            assert logprobs[token_id].logprob == 0


def test_a_block_without_masks_costs_no_pass(engine):
    template = [*random_prompt(9), MASK, *random_prompt(14, 1), MASK, *random_prompt(9, 2)]
    params = greedy_params(64, {"template": template, "block_length": 4})

    with engine.record_passes() as passes:
        token_ids = engine.generate_one([1], params)

    assert len(passes) == 2
    assert MASK not in token_ids
    for template_id, token_id in zip(template, token_ids, strict=True):
        assert template_id in (token_id, MASK)
