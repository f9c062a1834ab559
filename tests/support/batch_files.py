"""Files for `blockserve batch`, and a job that runs on them with no engine."""

import asyncio
import json
from contextlib import closing

from vllm_blockserve.batch.input_file import open_input
from vllm_blockserve.batch.job import Window, run_job
from vllm_blockserve.batch.output_file import OutputFile
from vllm_blockserve.batch.results import Reply
from vllm_blockserve.batch.resume import plan_job


def request(custom_id, url="/v1/completions", **body):
    return {"custom_id": custom_id, "method": "POST", "url": url, "body": body}


def write_lines(path, lines):
    """A string is written as it is, and anything else as JSON."""
    texts = [line if isinstance(line, str) else json.dumps(line) for line in lines]
    path.write_text("".join(f"{text}\n" for text in texts))


def read_results(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def error_message(result):
    return result["error"]["error"]["message"]


async def echo(line):
    """A server that replies with the request's body, or fails one that asks it to."""
    body = json.loads(line.body)
    if "fail" in body:
        return Reply.error(body["fail"])
    return Reply(200, body)


class Job:
    def __init__(self, folder):
        self.input = folder / "in.jsonl"
        self.output = folder / "out.jsonl"

    def run(self, send=echo, window=64, model="model", retry_failed=False):
        """Run what is left, and return the custom_ids that were sent."""
        sent_ids = []

        async def record_and_send(line):
            sent_ids.append(line.custom_id)
            return await send(line)

        with open_input(self.input) as input_file, closing(OutputFile(self.output)) as output:
            plan = plan_job(input_file, output, model, retry_failed)
            self.tally = plan.tally
            asyncio.run(run_job(plan, output, model, record_and_send, Window(window)))
        return sent_ids

    @property
    def results(self):
        return read_results(self.output)

    @property
    def result_ids(self):
        return sorted(result["custom_id"] for result in self.results)
