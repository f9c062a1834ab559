# vLLM's official CUDA image, with the plugin. It has not been built: see docs/deployment.md.
#
#     docker build -f deploy/Dockerfile -t vllm-blockserve .

ARG VLLM_VERSION=0.35.0
FROM vllm/vllm-openai:v${VLLM_VERSION}

COPY pyproject.toml README.md /tmp/blockserve/
COPY vllm_blockserve /tmp/blockserve/vllm_blockserve
COPY kernels /tmp/blockserve/kernels
RUN uv pip install --system --no-cache /tmp/blockserve

# Without a shell in between, vLLM gets the SIGTERM that starts its shutdown.
ENTRYPOINT ["vllm", "serve"]
