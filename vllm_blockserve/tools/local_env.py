"""Settings that keep the `blockserve` commands and the tests on loopback, with no telemetry."""

import logging
import os
import sys
import warnings

LOCAL_ONLY = {
    "VLLM_HOST_IP": "127.0.0.1",
    "VLLM_NO_USAGE_STATS": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    # vLLM's default binding leaves one core idle, which on a small CPU is half of them.
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
}
if sys.platform == "linux":
    LOCAL_ONLY["GLOO_SOCKET_IFNAME"] = "lo"

OFFLINE = {"HF_HUB_OFFLINE": "1", "HF_DATASETS_OFFLINE": "1"}

QUIET = {
    "VLLM_LOGGING_LEVEL": "ERROR",
    "TRANSFORMERS_VERBOSITY": "error",
    # These warnings are about vLLM's use of torch, so a user can do nothing about them.
    "PYTHONWARNINGS": "ignore::FutureWarning",
}

# Without these, Chromium makes requests of its own to other hosts.
CHROMIUM_FLAGS = ["--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1", "--no-proxy-server"]


def prepare(offline: bool, show_warnings: bool = False) -> None:
    """Set up this process to run an engine inside itself. Call this before vLLM is imported."""
    defaults = LOCAL_ONLY | QUIET
    if show_warnings:
        defaults["VLLM_LOGGING_LEVEL"] = "WARNING"
    if offline:
        defaults |= OFFLINE
    for name, value in defaults.items():
        os.environ.setdefault(name, value)
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"

    # PYTHONWARNINGS reaches only child processes, and vLLM applies its logging level only once an
    # engine starts.
    warnings.simplefilter("ignore", FutureWarning)
    logging.getLogger("vllm").setLevel(os.environ["VLLM_LOGGING_LEVEL"].upper())
