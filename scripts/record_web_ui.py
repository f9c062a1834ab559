"""Record the web UI as the README's animation. Needs the system's Chromium.

Usage: python scripts/record_web_ui.py docs/images/web_ui.gif
"""

import io
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from vllm_blockserve.tools import checkpoints, local_env
from vllm_blockserve.tools.local_server import LocalServer

# A toy grown in size, so that it is slow enough for the screenshots to catch its passes.
MODEL = "toy-llada:mid"
FRAME_MS = 120
LAST_FRAME_MS = 2000


def record_frames(url: str) -> list[Image.Image]:
    """Screenshots of the page, from the click on Generate until the output is complete."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=local_env.CHROMIUM_FLAGS
        )
        page = browser.new_page(viewport={"width": 860, "height": 400})
        page.goto(url)
        page.select_option("[name=rule]", "quota")
        page.fill("[name=steps]", "16")
        page.click("button")

        screenshots = []
        while page.inner_text("button") != "Generate":  # It says "Stop" while the request runs.
            screenshots.append(page.screenshot())
        screenshots.append(page.screenshot())
    return [Image.open(io.BytesIO(screenshot)) for screenshot in screenshots]


def save_gif(frames: list[Image.Image], path: str) -> None:
    durations = [FRAME_MS] * (len(frames) - 1) + [LAST_FRAME_MS]
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=durations, loop=0)


def main(gif_path: str) -> None:
    local_env.prepare(offline=True)
    model = checkpoints.resolve(MODEL)
    with (
        tempfile.TemporaryDirectory() as log_dir,
        LocalServer(model, "--enforce-eager", log=Path(log_dir) / "server.log") as server,
    ):
        frames = record_frames(f"{server.url}/blockserve")
    save_gif(frames, gif_path)


if __name__ == "__main__":
    main(sys.argv[1])
