"""How the commands start an engine for a model on the hub."""

from unittest import mock

from toys import toy_path

from vllm_blockserve.tools import checkpoints, engine


def test_an_argument_that_only_llm_takes_gets_past_the_download(monkeypatch):
    llm_class = mock.Mock()
    monkeypatch.setattr(engine, "LLM", llm_class)
    monkeypatch.setattr(checkpoints, "is_local", lambda model: False)

    engine.start_llm(str(toy_path("llada")), {"chat_template": "{{ messages }}"})

    assert llm_class.call_args.kwargs["chat_template"] == "{{ messages }}"
