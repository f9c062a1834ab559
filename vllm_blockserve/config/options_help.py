"""BlockServe's options on vLLM's command line: their help, and advice for a flag that is not one.

The options are keys of --additional-config. So they are listed in the help, but are no arguments
of the parser.
"""

import argparse
import re
from collections.abc import Callable

from vllm.logger import init_logger

from vllm_blockserve.decoding import spelling
from vllm_blockserve.decoding.options import CONFIG_KEY, OPTION_SPECS, where_to_set
from vllm_blockserve.decoding.values import OptionSpec, format_value, normalize_name
from vllm_blockserve.patches import patch

logger = init_logger("vllm.blockserve")

GROUP_TITLE = "BlockServe"  # `--help=blockserve` finds the group by it.
GROUP_DESCRIPTION = (
    "Options for diffusion language models. A model family may have defaults of its own, and the "
    "start-up log gives those in force. A request sets its options in vllm_xargs, or offline in "
    "extra_args."
)
SEE_HELP = "`vllm serve --help=blockserve` lists all the options."


class _ListedName(str):
    """An option as the help shows it. `--help=KEYWORD` searches only the option's own name."""

    def lower(self) -> str:
        # vLLM looks for the keyword in this, after it has made the keyword's underscores dashes.
        return self.rpartition(".")[2].replace("_", "-")


def add_help_group(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group(title=GROUP_TITLE, description=GROUP_DESCRIPTION)
    for name, spec in OPTION_SPECS.items():
        entry = argparse.Action(
            option_strings=[_ListedName(where_to_set(name))],
            dest=argparse.SUPPRESS,
            default=argparse.SUPPRESS,
            metavar="VALUE",
            help=_describe(spec).replace("%", "%%"),
        )
        group._group_actions.append(entry)
    return group


def _describe(spec: OptionSpec) -> str:
    sentences = [spec.help, *spec.conditions]
    if spec.server_only:
        sentences.append("For the server only.")
    elif not spec.per_request_only:
        sentences.append("A request may override it.")
    sentences.append(f"Takes {spec.allowed}.")
    sentences.append(f"(default: {format_value(spec.default)})")
    return " ".join(sentences)


def warn_about_replaced_options(parser: argparse.ArgumentParser) -> None:
    """A second --additional-config replaces the first, and the command line a --config file's."""
    action = parser._option_string_actions.get("--additional-config")
    if type(action) is argparse._StoreAction:
        action.__class__ = _StoreAdditionalConfig


class _StoreAdditionalConfig(argparse._StoreAction):
    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: object,
        option_string: str | None = None,
    ) -> None:
        kept = _option_names(values)
        dropped = [
            name for name in _option_names(getattr(namespace, self.dest)) if name not in kept
        ]
        if dropped:
            logger.warning(
                "--additional-config is given more than once, and vLLM keeps only one, so these "
                "options are dropped: %s. Give them all in one place: the --config file, one JSON "
                "value, or dotted flags.",
                ", ".join(dropped),
            )
        super().__call__(parser, namespace, values, option_string)  # type: ignore[arg-type]


def _option_names(additional_config: object) -> list[str]:
    options = additional_config.get(CONFIG_KEY) if isinstance(additional_config, dict) else None
    return [normalize_name(key) for key in options] if isinstance(options, dict) else []


def install_error_hints() -> None:
    @patch("vllm.utils.argparse_utils:FlexibleArgumentParser.error")
    def add_hint(original: Callable, parser: argparse.ArgumentParser, message: str) -> None:
        if hints := _hints_for(message):
            message += f"\n\nHint: for a diffusion model, {'; '.join(hints)}. {SEE_HELP}"
        original(parser, message)


def _hints_for(message: str) -> list[str]:
    """What to write instead, if argparse's error is about something that looks like an option."""
    if re.match(r"argument --schedul(er|ing-policy): invalid choice: '(step|cycle)'", message):
        return [f"the policy is set with {where_to_set('policy')}"]
    if not message.startswith("unrecognized arguments:"):
        return []

    hints = []
    for key in re.findall(r"(?<!\S)--([\w-]+)", message):
        if key == CONFIG_KEY:
            hints.append(f"the key {CONFIG_KEY} goes within --additional-config")
        elif name := spelling.intended_option(key, OPTION_SPECS):
            hints.append(f"{name} is set with {where_to_set(name)}")
    return hints
