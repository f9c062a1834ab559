"""What the plugin logs in the test's own process."""

import logging
from contextlib import contextmanager
from unittest import mock

import vllm.logger


@contextmanager
def record_warnings():
    """Yield a list that gains the text of each warning."""
    messages = []

    def record(message, *args, **_):
        messages.append(message % args)

    vllm.logger._print_warning_once.cache_clear()  # An earlier test may have had the same one.
    # A handler would not do, since vLLM removes them when it configures its logging.
    with mock.patch.object(logging.getLogger("vllm.blockserve"), "warning", record):
        yield messages
