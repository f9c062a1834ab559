"""The error of an offline call with several prompts says which of them was rejected."""

import pytest
from prompts import greedy_params, user_message

GOOD = greedy_params(1)
BAD = greedy_params(1, {"threshold": 2})


def test_a_bad_option_in_a_chat_names_its_item(llada):
    params = [GOOD] * 200
    params[150] = BAD

    with pytest.raises(ValueError, match=r"^prompt at index 150: threshold=2 is not valid"):
        llada.llm.chat([user_message("Hi")] * 200, params, use_tqdm=False)


def test_the_first_items_own_bad_option_names_it(llada):
    with pytest.raises(ValueError, match=r"^prompt at index 0: threshold=2"):
        llada.generate([[1], [1]], [BAD, GOOD])


@pytest.mark.parametrize("index", [0, 2])
@pytest.mark.parametrize("bad_prompt", [[99999], [7] * 5000], ids=["bad token", "too long"])
def test_a_bad_prompt_is_named(llada, bad_prompt, index):
    prompts = [[1]] * 4
    prompts[index] = bad_prompt

    with pytest.raises(ValueError, match=f"^prompt at index {index}: "):
        llada.generate(prompts, GOOD)


def test_an_error_of_another_kind_keeps_its_type_and_gains_a_note(llada):
    conversations = [user_message("Hi"), [{"content": "It has no role."}]]

    with pytest.raises(KeyError) as raised:
        llada.llm.chat(conversations, GOOD, use_tqdm=False)

    assert raised.value.__notes__ == ["This was raised for the prompt at index 1."]


@pytest.mark.parametrize("num_prompts", [1, 3])
def test_a_bad_option_of_the_whole_call_names_no_item(llada, num_prompts):
    with pytest.raises(ValueError, match=r"^threshold=2 is not valid"):
        llada.generate([[1]] * num_prompts, BAD)
