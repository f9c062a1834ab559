"""The web UI at /blockserve, in the system's Chromium."""

import json
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from vllm_blockserve.tools.local_env import CHROMIUM_FLAGS

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")]

SELECT_FIELDS = ("mode", "rule")
# Appends the number of masks to `maskCounts` whenever the open block changes.
RECORD_MASK_COUNTS = """() => {
    window.maskCounts = [];
    const record = () => maskCounts.push(document.querySelectorAll(".mask").length);
    new MutationObserver(record).observe(document.getElementById("open-block"), {childList: true});
}"""


@pytest.fixture
def page(public_server):
    """The loaded page. After the test, this checks that it has contacted no other server."""
    expect.set_options(timeout=120_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=CHROMIUM_FLAGS)
        page = browser.new_page()
        requested_urls = []
        page.on("request", lambda request: requested_urls.append(request.url))
        page.goto(f"{public_server.url}/blockserve")
        yield page
        assert all(url.startswith(public_server.url) for url in requested_urls)


def submit_form(page, **fields):
    for name, value in ({"key": "none"} | fields).items():
        if name in SELECT_FIELDS:
            page.select_option(f"[name={name}]", value)
        else:
            page.fill(f"[name={name}]", value)
    page.click("button")


def test_masks_turn_into_text_and_the_speed_is_shown(page):
    page.evaluate(RECORD_MASK_COUNTS)

    submit_form(page, prompt="Count up from 1 to 20.", rule="quota", steps="16")

    expect(page.locator("#output")).to_have_text(f"Sure: {' '.join(map(str, range(1, 21)))}.")
    expect(page.locator("button")).to_have_text("Generate")
    mask_counts = page.evaluate("maskCounts")
    assert len(set(mask_counts)) > 3
    assert mask_counts == sorted(mask_counts, reverse=True)
    assert mask_counts[-1] == 0
    assert float(page.inner_text("#tokens-per-second")) > 0
    assert 1 <= float(page.inner_text("#tokens-per-pass")) <= 2


def test_holes_in_a_text_are_filled(page):
    # The toy was trained on chats alone, so the text spells one out.
    question = (
        "<|startoftext|><|start_header_id|>user<|end_header_id|>Count up from 1 to 5.<|eot_id|>"
        "<|start_header_id|>assistant<|end_header_id|>"
    )

    submit_form(page, mode="fill", prompt=f"{question}Sure: 1 _ 3 _ 5.")

    expect(page.locator("#output")).to_have_text(f"{question}Sure: 1 2 3 4 5.")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"key": "wrong"}, "API key"),
        ({"block_length": "9999"}, "max_model_len"),
        ({"mode": "fill", "prompt": "snake_case"}, "no hole"),
    ],
)
def test_an_error_is_shown(page, fields, message):
    submit_form(page, **fields)

    expect(page.locator("#error")).to_contain_text(message)


def test_html_in_the_output_is_shown_as_text(page):
    markup = "<img src=x onerror=alert(1)>"
    chunk = {"choices": [{"delta": {"content": markup}}]}
    comment = {"passes": 1, "tokens": 1, "open_block": [markup]}
    stream = f"data: {json.dumps(chunk)}\n\n: blockserve {json.dumps(comment)}\n\n"
    page.route(
        "**/chat/completions",
        lambda route: route.fulfill(body=stream, content_type="text/event-stream"),
    )

    submit_form(page)

    expect(page.locator("#output")).to_have_text(markup + markup)
    assert page.locator("img").count() == 0
