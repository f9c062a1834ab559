"""The `blockserve` command. Nothing that serves a request imports this."""
