"""Record the server's page for the README: python scripts/record_page.py docs/images/page.gif"""

import io
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from vllm_blockserve.tools import checkpoints, local_env
from vllm_blockserve.tools.local_server import LocalServer

FRAME_MS, LAST_FRAME_MS = 120, 2000


def record(url: str) -> list[Image.Image]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=local_env.CHROMIUM_FLAGS
        )
        page, frames = browser.new_page(viewport={"width": 860, "height": 400}), []
        page.goto(url)
        page.select_option("[name=rule]", "quota")
        page.fill("[name=steps]", "16")
        page.click("button")
        for _ in iter(lambda: page.inner_text("button"), "Generate"):
            frames.append(page.screenshot())
        return [Image.open(io.BytesIO(frame)) for frame in (*frames, page.screenshot())]


def main(out: str) -> None:
    local_env.prepare(offline=True)
    model = checkpoints.resolve("toy-llada:mid")
    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalServer(model, "--enforce-eager", log=Path(scratch) / "log") as server,
    ):
        first, *rest = record(f"{server.url}/blockserve")
    first.save(
        out,
        save_all=True,
        append_images=rest,
        duration=[*[FRAME_MS] * len(rest), LAST_FRAME_MS],
        loop=0,
    )


if __name__ == "__main__":
    main(sys.argv[1])
