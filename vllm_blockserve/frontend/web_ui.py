"""Serves the web UI, in which a browser shows a request being denoised."""

from __future__ import annotations

import html
from importlib.resources import files
from typing import TYPE_CHECKING

from fastapi import FastAPI
from fastapi.responses import HTMLResponse

from vllm_blockserve.models import special_tokens

if TYPE_CHECKING:
    from vllm.config import ModelConfig

WEB_UI_ROUTE = "/blockserve"
# The web UI loads nothing, and talks only to the server that sent it.
CONTENT_SECURITY_POLICY = (
    "default-src 'none'; connect-src 'self'; script-src 'unsafe-inline'; style-src 'unsafe-inline'"
)


def add_web_ui_route(app: FastAPI, model_config: ModelConfig, chat_template_given: bool) -> None:
    tokenizer = special_tokens.get_tokenizer(model_config)
    mask_text = tokenizer.decode([model_config.hf_config.mask_token_id])
    # vLLM's Mistral tokenizer has no such attribute, and formats chats itself.
    can_chat = chat_template_given or getattr(tokenizer, "chat_template", True)

    document = files(__package__).joinpath("web_ui.html").read_text(encoding="utf-8")
    document = document.replace("{{mode}}", "chat" if can_chat else "fill")
    document = document.replace("{{mask}}", html.escape(mask_text))

    @app.get(WEB_UI_ROUTE, include_in_schema=False)
    def show_web_ui() -> HTMLResponse:
        return HTMLResponse(document, headers={"Content-Security-Policy": CONTENT_SECURITY_POLICY})
