"""Run a file in OpenAI's batch format on a Ray cluster, with Ray Data LLM.

    python examples/ray_data_batch.py MODEL -i requests.jsonl -o FOLDER --replicas 8

The replies go to FOLDER/replies. After an interruption, the same command resumes.
See docs/guides/ray-data.md.
"""

import argparse
import asyncio
import io
import itertools
import json
import os
import sys
import uuid
from collections.abc import AsyncIterator, Iterator
from typing import Any

import pyarrow
import ray
from ray.data.block import BlockAccessor
from ray.data.checkpoint import CheckpointConfig
from ray.data.datasource import BlockBasedFileDatasink, FileBasedDatasource
from ray.data.llm import build_processor, vLLMEngineProcessorConfig
from ray.llm._internal.batch.stages.vllm_engine_stage import vLLMEngineStageUDF

Row = dict[str, Any]

CHAT_URL = "/v1/chat/completions"
COMPLETIONS_URL = "/v1/completions"
ENGINE_STAGE = "vLLMEngineStage"
LINES_PER_READ = 1024
SOME_ROWS_FAILED = 3  # An exit status. Python has 1 for an exception, and argparse has 2.


class BatchFileSource(FileBasedDatasource):
    """Reads a batch file into rows with a unique `row_id`, by which Ray resumes.

    A request stays JSON text. `read_json` would fail the job at one bad line, and would give each
    row's `vllm_xargs` the keys and types of all the others.
    """

    def _read_stream(self, file: pyarrow.NativeFile, path: str) -> Iterator[pyarrow.Table]:
        return read_blocks(io.BufferedReader(file), path)


def read_blocks(lines: Iterator[bytes], path: str) -> Iterator[pyarrow.Table]:
    rows = read_rows(lines)
    block = list(itertools.islice(rows, LINES_PER_READ))
    if not block:
        raise ValueError(f"{path} has no requests")
    while block:
        yield pyarrow.Table.from_pylist(block)
        block = list(itertools.islice(rows, LINES_PER_READ))


def read_rows(lines: Iterator[bytes]) -> Iterator[Row]:
    line_numbers: dict[str, int] = {}  # Of each custom_id's first use.
    for line_number, line in enumerate(lines, start=1):
        if not line.decode("utf-8-sig", errors="replace").strip():
            continue
        row = {"line_number": line_number, "request": "{}", "problem": ""}
        try:
            request = parse_request(line)
            row["request"] = json.dumps(request)
            custom_id = json.dumps(request["custom_id"])
            first_use = line_numbers.setdefault(custom_id, line_number)
            if first_use != line_number:
                raise ValueError(f"custom_id {custom_id} is already on line {first_use}")
            row["row_id"] = custom_id
        except (ValueError, RecursionError) as error:
            row["problem"] = str(error)
            row["row_id"] = f"line {line_number}"  # A custom_id is in quotes, so they can't clash.
        yield row


def parse_request(line: bytes) -> dict[str, Any]:
    try:
        request = json.loads(line.decode("utf-8-sig"))
    except json.JSONDecodeError as error:
        raise ValueError(f"not JSON: {error.msg} (character {error.pos + 1})") from None
    if not (isinstance(request, dict) and isinstance(request.get("custom_id"), str)):
        raise ValueError("a request must be a JSON object with a string as its custom_id")
    return request


class OpenAIEngineUDF(vLLMEngineStageUDF):
    """Ray's engine stage, with each row answered by the handlers of vLLM's OpenAI server.

    Ray's own stage returns only the first choice, without its `finish_reason` or `decode_order`.
    """

    handlers: asyncio.Task | None = None

    def validate_inputs(self, inputs: list[Row]) -> None:
        """Ray requires a column of `sampling_params`. Here the handlers build them."""

    async def udf(self, batch: list[Row]) -> AsyncIterator[Row]:
        print(f"Started {len(batch)} rows", flush=True)
        if self.handlers is None:
            self.handlers = asyncio.create_task(self.build_handlers())
        handlers = await self.handlers
        replies = await asyncio.gather(*(answer(row, handlers) for row in batch))
        if self.llm.engine.errored or any(map(was_cut_short, replies)):
            # The rows are not to blame. When a replica exits, Ray runs its rows again.
            os._exit(1)
        print(f"Answered {len(batch)} rows", flush=True)
        for row, reply in zip(batch, replies):
            yield {
                self.IDX_IN_BATCH_COLUMN: row[self.IDX_IN_BATCH_COLUMN],
                "reply": json.dumps(reply),
            }

    async def build_handlers(self) -> dict[str, tuple]:
        """For each URL, the class of its body and the function that answers one."""
        # Only the replicas need vLLM's server, which is slow to import.
        from starlette.datastructures import State
        from vllm.entrypoints.launchers.api_server.app_state import init_app_state
        from vllm.entrypoints.launchers.run_batch import make_arg_parser
        from vllm.entrypoints.openai.chat_completion.protocol import ChatCompletionRequest
        from vllm.entrypoints.openai.completion.protocol import CompletionRequest
        from vllm.utils.argparse_utils import FlexibleArgumentParser

        # This is for the defaults of `vllm run-batch`. The handlers never open its two files.
        args = make_arg_parser(FlexibleArgumentParser()).parse_args(["-i", "-", "-o", "-"])
        args.model = self.model
        names = self.engine_kwargs.get("served_model_name")
        args.served_model_name = [names] if isinstance(names, str) else names
        state = State()
        await init_app_state(self.llm.engine, state, args, ("generate",))
        return {
            CHAT_URL: (ChatCompletionRequest, state.openai_serving_chat.create_chat_completion),
            COMPLETIONS_URL: (CompletionRequest, state.openai_serving_completion.create_completion),
        }


async def answer(row: Row, handlers: dict[str, tuple]) -> dict[str, Any]:
    """The row's line of output. A row that fails gets an `error` there, and raises nothing."""
    from vllm.entrypoints.serve import create_error_response
    from vllm.entrypoints.serve.engine.protocol import ErrorResponse

    request = json.loads(row["request"])
    try:
        if row["problem"]:
            raise ValueError(row["problem"])
        result = await call_handler(request, handlers)
    except Exception as exception:
        result = create_error_response(exception)

    response = {"status_code": 200, "request_id": f"vllm-batch-{uuid.uuid4().hex}", "body": None}
    error = None
    if isinstance(result, ErrorResponse):
        result.error.message = f"line {row['line_number']}: {result.error.message}"
        response["status_code"] = result.error.code
        error = result.model_dump()
    else:
        response["body"] = result.model_dump()
    return {
        "id": f"vllm-{uuid.uuid4().hex}",
        "custom_id": request.get("custom_id"),
        "response": response,
        "error": error,
    }


def was_cut_short(reply: dict[str, Any]) -> bool:
    """An engine that gets SIGTERM aborts its requests, and turns new ones away."""
    response = reply["response"]
    choices = response["body"]["choices"] if response["body"] else []
    is_aborted = any(choice["finish_reason"] == "abort" for choice in choices)
    return is_aborted or response["status_code"] == 503


async def call_handler(request: dict[str, Any], handlers: dict[str, tuple]) -> Any:
    if request.get("method", "POST") != "POST":
        raise ValueError(f"method must be POST, not {request['method']!r}")
    url = request.get("url")
    if url not in (CHAT_URL, COMPLETIONS_URL):
        raise ValueError(f"url must be {CHAT_URL} or {COMPLETIONS_URL}, not {url!r}")
    body_class, handler = handlers[url]
    if not isinstance(request.get("body"), dict):
        raise ValueError("body must be a JSON object")
    body = body_class.model_validate(request["body"])
    if body.stream:
        raise ValueError("a batch can't stream; leave out `stream`")
    return await handler(body)


class ReplySink(BlockBasedFileDatasink):
    """Writes the replies as they are. `write_json` would add Ray's columns to each."""

    def write_block_to_file(self, block: BlockAccessor, file: pyarrow.NativeFile) -> None:
        for reply in block.to_arrow()["reply"].to_pylist():
            file.write(f"{reply}\n".encode())


def run_job(args: argparse.Namespace) -> None:
    config = vLLMEngineProcessorConfig(
        model_source=args.model,
        engine_kwargs=args.engine_args,
        concurrency=(args.replicas, args.replicas),
        batch_size=args.batch_size,
        placement_group_config={"bundle_per_worker": {"CPU": 1}} if args.cpu else None,
        # These stages load no vLLM plugins, so they can't read Dream's tokenizer without remote
        # code. The engine does their work.
        chat_template_stage=False,
        tokenize_stage=False,
        detokenize_stage=False,
    )
    processor = build_processor(
        config, postprocess=lambda row: {"row_id": row["row_id"], "reply": row["reply"]}
    )
    # Assigning to `stage.fn` would validate the stage again, and that forgets its placement.
    stage = processor.stages[ENGINE_STAGE]
    processor.stages[ENGINE_STAGE] = stage.model_copy(update={"fn": OpenAIEngineUDF})

    context = ray.data.DataContext.get_current()
    context.checkpoint_config = CheckpointConfig(
        id_column="row_id",
        checkpoint_path=f"{args.output}/checkpoint",
        # Otherwise, running a finished job again would write every reply a second time.
        delete_checkpoint_on_success=False,
    )
    rows = ray.data.read_datasource(BatchFileSource(args.input))
    # A block goes to one replica and is saved as a whole. By default it holds up to 128 MiB.
    rows = rows.repartition(target_num_rows_per_block=args.batch_size)
    processor(rows).write_datasink(ReplySink(f"{args.output}/replies", file_format="jsonl"))
    context.checkpoint_config = None


def count_failures(folder: str) -> int:
    replies = ray.data.read_text(f"{folder}/replies")
    return replies.filter(lambda row: json.loads(row["text"])["error"] is not None).count()


def cluster_path(text: str) -> str:
    """A URI, or an absolute path, since Ray's workers have their own working directories."""
    return text.rstrip("/") if "://" in text else os.path.abspath(text)


def model_source(text: str) -> str:
    return os.path.abspath(text) if os.path.isdir(text) else text


def positive_int(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def json_object(text: str) -> dict[str, Any]:
    value = json.loads(text)
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError(f"must be a JSON object, not {text}")
    return value


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model")
    parser.add_argument("-i", "--input", type=cluster_path, required=True, metavar="FILE")
    parser.add_argument("-o", "--output", type=cluster_path, required=True, metavar="FOLDER")
    parser.add_argument("--replicas", type=positive_int, default=1, help="the number of engines")
    parser.add_argument(
        "--batch-size", type=positive_int, default=64, help="the rows that are saved together"
    )
    parser.add_argument("--cpu", action="store_true", help="ask Ray for CPUs, and for no GPU")
    parser.add_argument(
        "--engine-args",
        type=json_object,
        default={},
        metavar="JSON",
        help="keyword arguments for vLLM's AsyncEngineArgs",
    )
    args = parser.parse_args()
    if "://" not in args.input and not os.path.isfile(args.input):
        parser.error(f"{args.input} is not a file")
    # Requests name the model as it was typed, though the replicas get its absolute path.
    args.engine_args.setdefault("served_model_name", args.model)
    args.model = model_source(args.model)

    ray.init(address="auto")  # This joins a running cluster, and never starts one.
    run_job(args)
    num_failures = count_failures(args.output)
    print(f"The replies are in {args.output}/replies. {num_failures} of them are errors.")
    return SOME_ROWS_FAILED if num_failures else 0


if __name__ == "__main__":
    sys.exit(main())
