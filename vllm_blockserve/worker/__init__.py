"""Runs one pass over the rows that it is sent, and keeps nothing but KV."""
