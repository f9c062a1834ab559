"""The flags, class paths, metrics and routes that af123d7 and 4b7aaeb released keep working."""

import pkgutil

import pytest
import requests
from toys import toy_path
from vllm.engine.arg_utils import EngineArgs
from vllm.utils.argparse_utils import FlexibleArgumentParser

SCHEDULER_PATH = "vllm_blockserve.scheduler.scheduler.BlockScheduler"
WORKER_PATH = "vllm_blockserve.worker.worker.BlockWorker"
METRICS = [
    "passes_total",
    "row_passes_total",
    "computed_tokens_total",
    "refresh_tokens_total",
    "fixed_tokens_total",
    "budget_used_total",
    "drafts_made_total",
    "drafts_taken_total",
    "tokens_fixed_per_pass",
    "refresh_share",
    "budget_use",
]


@pytest.mark.parametrize(
    "flags",
    [
        "--scheduler blockserve",
        f"--scheduler-cls {SCHEDULER_PATH}",
        f"--scheduler blockserve --scheduler-cls {SCHEDULER_PATH} --worker-cls {WORKER_PATH}",
    ],
)
def test_the_flags_select_the_released_classes(flags):
    parser = EngineArgs.add_cli_args(FlexibleArgumentParser())
    args = parser.parse_args(["--model", str(toy_path("llada")), *flags.split()])

    config = EngineArgs.from_cli_args(args).create_engine_config()

    scheduler_class = config.scheduler_config.get_scheduler_cls()
    worker_class = pkgutil.resolve_name(config.parallel_config.worker_cls)
    assert scheduler_class is pkgutil.resolve_name(SCHEDULER_PATH)
    assert worker_class is pkgutil.resolve_name(WORKER_PATH)


def test_the_metrics_keep_their_names(server):
    server.generate([1, 9], max_tokens=1)

    assert {f"blockserve_{name}" for name in METRICS} <= server.metrics().keys()


def test_the_page_keeps_its_route(server):
    response = requests.get(f"{server.url}/blockserve", timeout=30)

    assert response.status_code == 200
    assert response.headers["content-type"].startswith("text/html")


def test_a_choice_has_its_decode_order(server):
    response = server.post(
        prompt=[1, 9], max_tokens=1, vllm_xargs={"decode_order": 1, "block_length": 1}
    )

    assert response.json()["choices"][0]["decode_order"] == [1]


def test_a_watched_stream_has_its_comments(server):
    options = {"watch": 1, "block_length": 1}

    response = server.post(prompt=[1, 9], max_tokens=1, stream=True, vllm_xargs=options)

    assert ': blockserve {"index": 0, "passes": 1, "tokens": 1, "open_block": []}' in response.text
