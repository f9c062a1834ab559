"""`vllm serve` in another process, on loopback."""

from collections import defaultdict

import openai
import requests
import vllm
from prometheus_client.parser import text_string_to_metric_families

from vllm_blockserve.tools.local_server import LocalServer

AUTH_HEADERS = {"Authorization": "Bearer none"}


class Server(LocalServer):
    def __init__(self, model, *flags, log, env=None):
        if vllm.__version__ >= "0.35":  # It launches Triton kernels of its own, even on a CPU.
            env = (env or {}) | {"TRITON_INTERPRET": "1"}
            flags = [*flags, '--kernel-config={"enable_jit_warmup": false}']
        super().__init__(model, *flags, log=log, env=env)

    @property
    def client(self):
        return openai.OpenAI(base_url=f"{self.url}/v1", api_key="none", max_retries=0, timeout=120)

    def post(self, route="completions", **body):
        body = {"model": "model"} | body
        return requests.post(f"{self.url}/v1/{route}", json=body, headers=AUTH_HEADERS, timeout=120)

    def generate(self, prompt, **body):
        """The token ids of a completion."""
        response = self.post(prompt=prompt, return_token_ids=True, **{"ignore_eos": True} | body)
        assert response.status_code == 200, response.text
        return response.json()["choices"][0]["token_ids"]

    def metrics(self):
        """Each metric without its `vllm:` prefix, summed over its labels."""
        totals = defaultdict(float)
        text = requests.get(f"{self.url}/metrics", timeout=30).text
        for family in text_string_to_metric_families(text):
            for sample in family.samples:
                totals[sample.name.removeprefix("vllm:")] += sample.value
        return dict(totals)
