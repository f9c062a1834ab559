"""Who else has a model for an architecture: vLLM itself, or another plugin."""

from collections.abc import Iterable
from dataclasses import dataclass
from importlib.metadata import entry_points

PLUGIN_GROUP = "vllm.general_plugins"


@dataclass(frozen=True, kw_only=True)
class Provider:
    title: str  # In messages.
    is_vllm: bool = False


def find_other_provider(architectures: Iterable[str]) -> Provider | None:
    """Who, apart from BlockServe, has one of the architectures in vLLM's model registry."""
    from vllm.model_executor.models import registry

    for architecture in architectures:
        entry = registry.ModelRegistry.models.get(architecture)
        if entry is None:
            continue
        # An entry holds either a class or the name of its module.
        module = getattr(entry, "module_name", None) or entry.model_cls.__module__
        package = module.partition(".")[0]
        if package == "vllm" and architecture in getattr(registry, "_VLLM_MODELS", ()):
            return Provider(title="vLLM", is_vllm=True)
        if package != "vllm_blockserve":
            return Provider(title=_plugin_title(package) or f"another plugin (in {module})")
    return None


def _plugin_title(package: str) -> str | None:
    for plugin in entry_points(group=PLUGIN_GROUP):
        if plugin.module.partition(".")[0] == package and plugin.dist:
            return f"the plugin {plugin.name!r} of {plugin.dist.name}"
    return None
