"""The diffusion models that BlockServe serves.

Each is one of vLLM's own models under other names, and decoded in another way. A *family* is an
architecture with its fine-tunes. To add one, see `family.ModelFamily`.
"""
