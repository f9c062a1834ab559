"""The page, in the system's Chromium."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from vllm_blockserve.tools.local_env import CHROMIUM_FLAGS

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")]

COUNT_MASKS = """() => {
    window.masks = [];
    const count = () => masks.push(document.querySelectorAll(".mask").length);
    new MutationObserver(count).observe(document.getElementById("open"), {childList: true});
}"""


@pytest.fixture
def page(public_server):
    with sync_playwright() as playwright:
        page, fetched = (
            playwright.chromium.launch(executable_path=CHROMIUM, args=CHROMIUM_FLAGS).new_page(),
            [],
        )
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(f"{public_server.url}/blockserve")
        expect.set_options(timeout=120_000)
        yield page
        assert all(url.startswith(public_server.url) for url in fetched)


def generate(page, **fields):
    for name, value in ({"key": "none"} | fields).items():
        (page.select_option if name in ("rule", "mode") else page.fill)(f"[name={name}]", value)
    page.click("button")


def test_masks_turn_into_text_beside_the_figures(page):
    page.evaluate(COUNT_MASKS)
    generate(page, prompt="Count up from 1 to 20.", rule="quota", steps="16")
    expect(page.locator("#reply")).to_have_text(f"Sure: {' '.join(map(str, range(1, 21)))}.")
    expect(page.locator("button")).to_have_text("Generate")
    masks = page.evaluate("masks")
    assert len(set(masks)) > 3 and masks == sorted(masks, reverse=True) and masks[-1] == 0
    assert float(page.inner_text("#speed")) > 0 and 1 <= float(page.inner_text("#per-pass")) <= 2


def test_holes_in_a_text_are_filled(page):
    chat = "<|startoftext|><|start_header_id|>user<|end_header_id|>Count up from 1 to 5.<|eot_id|>"
    chat += "<|start_header_id|>assistant<|end_header_id|>"

    generate(page, mode="fill", prompt=f"{chat}Sure: 1 _ 3 _ 5.")

    expect(page.locator("#reply")).to_have_text(f"{chat}Sure: 1 2 3 4 5.")


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"key": "wrong"}, "API key"), ({"block_length": "9999"}, "max_model_len")],
)
def test_a_refusal_is_shown(page, fields, message):
    generate(page, **fields)
    expect(page.locator("#error")).to_contain_text(message)


def test_the_models_text_stays_text(page):
    markup = "<img src=x onerror=alert(1)>"
    body = f'data: {{"choices": [{{"delta": {{"content": "{markup}"}}}}]}}\n\n'
    body += f': blockserve {{"passes": 1, "tokens": 1, "open_block": ["{markup}"]}}\n\n'
    page.route(
        "**/chat/completions",
        lambda route: route.fulfill(body=body, content_type="text/event-stream"),
    )
    generate(page)
    expect(page.locator("#reply")).to_have_text(2 * markup)
    assert page.locator("img").count() == 0
