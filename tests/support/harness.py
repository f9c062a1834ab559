"""What the tests share: real engines and servers on the toys, and the reference outputs."""

import contextlib
import gc
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import openai
import pytest
import requests
import torch
from prometheus_client.parser import text_string_to_metric_families
from vllm import LLM, SamplingParams
from vllm.distributed import parallel_state

from vllm_blockserve.decoding.options import ServerOptions
from vllm_blockserve.tools.internals import pool_limited_to, scheduler_of, watching_passes, worker_of
from vllm_blockserve.tools.local_server import LocalServer
from vllm_blockserve.toy import TOYS

ROOT = Path(__file__).parents[2]
END_OF_TEXT, END_OF_TURN, MASK, NUM_WORDS = 0, 4, 5, 1024
POLICIES = ["step", "cycle"]
STARTED = []
KEY = {"Authorization": "Bearer none"}
NEWER_FAMILIES = ["sdar", "fast-dllm-v2", "nemotron-diffusion", "llada2", "llada-moe"]
TOYS = TOYS | {family: ROOT / f"tests/data/toys/toy-{family}" for family in NEWER_FAMILIES}


def toy(family, copy_to=None, config=None, generation=None):
    if copy_to is None:
        return TOYS[family]
    shutil.copytree(TOYS[family], copy_to, dirs_exist_ok=True)
    for name, changes in (("config.json", config), ("generation_config.json", generation)):
        if changes:
            (copy_to / name).write_text(json.dumps(json.loads((copy_to / name).read_text()) | changes))
    return copy_to


def shared(name):
    """A folder of files that are not ours to ship."""
    if not (folder := Path(os.environ.get("BLOCKSERVE_SHARED", "/nonexistent")) / name).is_dir():
        pytest.skip(f"set BLOCKSERVE_SHARED to a folder that holds {name}/")
    return folder


def goldens(family):
    return [json.loads(line) for line in (ROOT / f"tests/data/reference_outputs/{family}.jsonl").read_text().splitlines()]


def nonsense(length, seed=0):
    """A prompt on which the toy is unsure, so that every detail of sampling shows."""
    return torch.randint(6, 860, (length,), generator=torch.Generator().manual_seed(seed)).tolist()


def greedy(max_tokens=64, options=None, **params):
    defaults = {"temperature": 0, "ignore_eos": True}
    return SamplingParams(**defaults | params, max_tokens=max_tokens, extra_args=options)


def as_prompt(tokens):
    return {"prompt_token_ids": tokens}


def user(text):
    return [{"role": "user", "content": text}]


class Engine:
    def __init__(self, model, **arguments):
        # An engine that is collected takes the process groups of all engines with it.
        gc.collect()
        STARTED.append(self)
        # vLLM makes its groups once in a process, and one for experts only if the first model has any.
        parallel_state._EP = parallel_state._EP or parallel_state._TP
        self.llm = LLM(str(model), **{"dtype": "float32", "kv_cache_memory_bytes": 2**27} | arguments)
        self.family = Path(model).name.removeprefix("toy-")
        self.scheduler = scheduler_of(self.llm)
        self.pool = self.scheduler.kv_cache_manager.block_pool
        self.num_pages = self.pool.get_num_free_blocks()

    @property
    def worker(self):
        return worker_of(self.llm)

    @property
    def block_pass(self):
        return self.worker.block_pass

    def use(self, policy="step", budget=None, max_rows=256, drafts=0, **options):
        budget = budget or min(self.scheduler.max_num_scheduled_tokens, 4096)
        options = ServerOptions(policy=policy, drafts=drafts, defaults=self.scheduler.options.defaults, **options)
        self.scheduler.use_policy(options, budget, min(max_rows, self.scheduler.max_num_active_reqs))

    def lent(self):
        """For a fixture: the engine with its defaults and an empty prefix cache, and a check that nothing is left."""
        self.use()
        self.llm.reset_prefix_cache()
        yield self
        self.assert_idle()

    def complete(self, prompts, params):
        return [out.outputs[0] for out in self.llm.generate(list(map(as_prompt, prompts)), params, use_tqdm=False)]

    def tokens(self, prompts, params):
        return [list(output.token_ids) for output in self.complete(prompts, params)]

    def alone(self, prompt, params):
        return self.tokens([prompt], params)[0]

    def run_goldens(self, cases):
        return self.tokens([c["prompt"] for c in cases], [greedy(c["max_tokens"], c["options"]) for c in cases])

    def add(self, name, prompt, params, **arguments):
        self.llm.llm_engine.add_request(name, as_prompt(prompt), params, **arguments)

    def step(self):
        return self.llm.llm_engine.step()

    def drain(self):
        finished = {}
        while self.llm.llm_engine.has_unfinished_requests():
            finished |= {out.request_id: list(out.outputs[0].token_ids) for out in self.step() if out.finished}
        return finished

    @contextlib.contextmanager
    def recording(self):
        """Yields a list that gains {request: row} for each pass."""
        passes = []
        with watching_passes(self.llm, passes.append):
            yield passes

    @contextlib.contextmanager
    def results(self):
        """Yields a list that gains the worker's result of each pass."""
        results, advance = [], self.scheduler._advance
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(self.scheduler, "_advance", lambda *args: results.append(args[1]) or advance(*args))
            yield results

    @contextlib.contextmanager
    def logits(self, change):
        """Stands `change(logits)` in for the model's logits."""
        sampler = self.block_pass.sampler
        stub = replace(sampler, compute_logits=lambda hidden: change(sampler.compute_logits(hidden)))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(self.block_pass, "sampler", stub)
            yield

    def fixed_logits(self, by_token, others=0.0):
        line = torch.full((NUM_WORDS,), others)
        for token, logit in by_token.items():
            line[token] = logit
        return self.logits(lambda logits: line.repeat(len(logits), 1))

    def pool_of(self, pages):
        return pool_limited_to(self.llm, pages)

    def assert_idle(self):
        scheduler, policy = self.scheduler, self.scheduler.block_policy
        assert self.pool.get_num_free_blocks() == self.num_pages
        held = scheduler.requests, scheduler.canvases, scheduler._compiling, scheduler.running, scheduler.waiting
        assert not any([*held, policy.running, policy.queue, policy.queue._held_back])


class Server(LocalServer):
    @property
    def client(self):
        return openai.OpenAI(base_url=f"{self.url}/v1", api_key="none", max_retries=0, timeout=120)

    def post(self, route="completions", **body):
        return requests.post(f"{self.url}/v1/{route}", json={"model": "model"} | body, headers=KEY, timeout=120)

    def tokens(self, prompt, **body):
        reply = self.post(prompt=prompt, return_token_ids=True, **{"ignore_eos": True} | body)
        assert reply.status_code == 200, reply.text
        return reply.json()["choices"][0]["token_ids"]

    def metrics(self):
        totals = {}
        for family in text_string_to_metric_families(requests.get(f"{self.url}/metrics", timeout=30).text):
            for sample in family.samples:
                name = sample.name.removeprefix("vllm:")
                totals[name] = totals.get(name, 0) + sample.value
        return totals
