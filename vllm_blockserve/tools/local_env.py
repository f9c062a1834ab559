"""The environment of our own commands and tests, which talk to loopback only."""

import logging
import os
import sys
import warnings

LOCAL_ONLY = {
    "VLLM_HOST_IP": "127.0.0.1",
    "VLLM_NO_USAGE_STATS": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    # vLLM's default binding leaves a core idle, which on a small CPU is half of them.
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
}
if sys.platform == "linux":
    LOCAL_ONLY["GLOO_SOCKET_IFNAME"] = "lo"
OFFLINE = {"HF_HUB_OFFLINE": "1", "HF_DATASETS_OFFLINE": "1"}
# Without these, the browser itself would call out.
CHROMIUM_FLAGS = ["--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1", "--no-proxy-server"]


def prepare(offline: bool) -> None:
    """For a command that runs an engine in its own process. Call it before vLLM is imported."""
    warnings.simplefilter(
        "ignore", FutureWarning
    )  # vLLM's own, about torch; users can do nothing with them.
    quiet = {
        "VLLM_LOGGING_LEVEL": "ERROR",
        "TRANSFORMERS_VERBOSITY": "error",
        "PYTHONWARNINGS": "ignore::FutureWarning",
    }
    for name, value in (LOCAL_ONLY | quiet | (OFFLINE if offline else {})).items():
        os.environ.setdefault(name, value)
    # vLLM applies its level only once an engine starts.
    logging.getLogger("vllm").setLevel(os.environ["VLLM_LOGGING_LEVEL"].upper())
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"
