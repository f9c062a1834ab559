"""The code in a chat model's reply."""

import ast
import re
import warnings

# A fence at the start of a line, and what follows it up to the next fence or the end.
FENCED = re.compile(
    r"^[ \t]*```[ \t]*\w*[ \t]*\r?\n(.*?)(?:^[ \t]*```|\Z)", re.DOTALL | re.MULTILINE
)
DEFINITIONS = (
    ast.Import,
    ast.ImportFrom,
    ast.FunctionDef,
    ast.AsyncFunctionDef,
    ast.ClassDef,
    ast.Assign,
    ast.AnnAssign,
)


def completion(prompt: str, reply: str) -> str:
    """What to put after HumanEval's prompt: the function's body, or a whole function that replaces it."""
    blocks = [block for block in FENCED.findall(reply) if block.strip()]
    continues = reply.lstrip("\r\n")[:1] in (" ", "\t") and _code_after(prompt, reply).strip()
    return _code_after(prompt, reply if continues or not blocks else _best(blocks))


def program(reply: str) -> str:
    """MBPP's answer, which the model may fence or open with the prompt's own marker again."""
    reply = reply.rpartition("[BEGIN]")[2]
    blocks = [block for block in FENCED.findall(reply) if "def " in block]
    return _code_after("", (blocks[0] if blocks else reply).strip())


def _best(blocks: list[str]) -> str:
    return next((block for block in blocks if "def " in block), blocks[0])


def _code_after(prompt: str, text: str) -> str:
    """The longest run of lines that parses, from the first one that is code, without trailing calls and tests."""
    lines = text.splitlines(keepends=True)
    openings = [
        index for index, line in enumerate(lines) if re.match(r"(def|import|from|class) ", line)
    ]
    for start in (0, *openings[:1]):
        for end in range(len(lines), start, -1):
            code = "".join(lines[start:end])
            if (
                code.strip()
                and (body := _statements(prompt + code))
                and isinstance(body[-1], DEFINITIONS)
            ):
                return code
    return ""


def _statements(source: str) -> list[ast.stmt]:
    with warnings.catch_warnings(action="ignore"):
        try:
            return ast.parse(source).body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            return []
