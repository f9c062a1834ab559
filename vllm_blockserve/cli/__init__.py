"""The `blockserve` command."""
