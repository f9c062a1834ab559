"""When a request's tokens reach the client, and where its output ends."""

import pytest
from prompts import greedy_params, random_prompt, user_message
from toys import END_OF_TEXT, END_OF_TURN

TOKEN = 300  # Any ordinary token.
MAX_MODEL_LEN = 4096


def test_a_chat_reply_ends_at_the_end_of_its_turn(engine):
    (request_output,) = engine.llm.chat(user_message("Count up from 3 to 7."), use_tqdm=False)

    (output,) = request_output.outputs
    assert output.text == "Sure: 3 4 5 6 7."
    assert output.finish_reason == "stop"
    assert output.token_ids[-1] == END_OF_TURN


@pytest.mark.parametrize("max_tokens", [1, 31, 33])
def test_max_tokens_gives_exactly_the_start_of_a_longer_output(engine, max_tokens):
    prompt = random_prompt(9)
    never_ending = {"ignore_eos": False, "logit_bias": {END_OF_TEXT: -100, END_OF_TURN: -100}}
    longer = engine.generate_one(prompt, greedy_params(64, **never_ending))

    (output,) = engine.generate_outputs([prompt], greedy_params(max_tokens, **never_ending))

    assert output.finish_reason == "length"
    assert len(output.token_ids) == max_tokens
    assert list(output.token_ids) == longer[:max_tokens]


@pytest.mark.parametrize(
    "options", [{}, {"rule": "quota", "steps": 20}, {"suffix": "full"}], ids=str
)
def test_max_model_len_cuts_the_last_block_short(dream, options):
    prompt = random_prompt(MAX_MODEL_LEN - 3)

    with dream.record_passes() as passes:
        (output,) = dream.generate_outputs([prompt], greedy_params(64, options))

    assert output.finish_reason == "length"
    assert len(output.token_ids) == 3
    sequences = [sequence for batch in passes for sequence in batch.values()]
    assert sequences
    for sequence in sequences:
        assert sequence.start_pos + len(sequence.input_ids) == sequence.block_start + 3
        assert sequence.seq_len == MAX_MODEL_LEN


@pytest.mark.parametrize("end_token", [END_OF_TEXT, END_OF_TURN])
def test_an_end_token_ends_the_output_within_its_block(llada, end_token):
    def end_after_five_tokens(logits):
        logits[:] = 0
        logits[:, TOKEN] = 50
        logits[5, end_token] = 99
        return logits

    with llada.override_logits(end_after_five_tokens), llada.record_passes() as passes:
        (output,) = llada.generate_outputs([random_prompt(9)], greedy_params(256, ignore_eos=False))

    assert list(output.token_ids) == [TOKEN] * 5 + [end_token]
    assert output.finish_reason == "stop"
    assert len(passes) == 1


def test_finalized_tokens_stream_before_their_block_is_done(llada):
    llada.add("request", random_prompt(5), greedy_params(32))

    with llada.uniform_logits():  # Each pass then unmasks the leftmost mask.
        for num_passes in range(1, 33):
            (request_output,) = llada.step()
            assert len(request_output.outputs[0].token_ids) == num_passes
