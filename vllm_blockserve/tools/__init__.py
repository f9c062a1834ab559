"""Helpers for the `blockserve` commands and the tests. No code that serves requests uses them."""
