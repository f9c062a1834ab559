"""Runs one pass over the rows that it is sent. It keeps KV, and what never changes for a request."""
