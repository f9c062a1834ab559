"""Extracts the Python code from a chat model's reply, for HumanEval and MBPP."""

import ast
import re
import warnings

# A code fence at the start of a line. The group is what follows, up to the next fence or the end.
FENCED_BLOCK = re.compile(
    r"^[ \t]*```[ \t]*\w*[ \t]*\r?\n(.*?)(?:^[ \t]*```|\Z)", re.DOTALL | re.MULTILINE
)
FIRST_LINE_OF_CODE = re.compile(r"(def|import|from|class) ")
# The statements that a solution may end with. Any other, such as a call, is an example or a test.
DEFINITIONS = (
    ast.Import,
    ast.ImportFrom,
    ast.FunctionDef,
    ast.AsyncFunctionDef,
    ast.ClassDef,
    ast.Assign,
    ast.AnnAssign,
)


def extract_humaneval_completion(prompt: str, reply: str) -> str:
    """The code to append to the prompt: its function's body, or a function that replaces it."""
    starts_indented = reply.lstrip("\r\n").startswith((" ", "\t"))
    if starts_indented and (body := _longest_code(reply, prompt)):
        return body

    blocks = [block for block in FENCED_BLOCK.findall(reply) if block.strip()]
    functions = [block for block in blocks if "def " in block]
    candidates = functions or blocks or [reply]
    return _longest_code(candidates[0], prompt)


def extract_mbpp_program(reply: str) -> str:
    """The program, which the model may put in a fence, or after the prompt's [BEGIN] marker."""
    _, _, reply = reply.rpartition("[BEGIN]")
    functions = [block for block in FENCED_BLOCK.findall(reply) if "def " in block]
    candidates = functions or [reply]
    return _longest_code(candidates[0].strip())


def _longest_code(text: str, prompt: str = "") -> str:
    """The longest run of lines that parses after the prompt and ends with a definition.

    It starts at the text's first line, or failing that at the first line that looks like code.
    """
    lines = text.splitlines(keepends=True)
    code_starts = [index for index, line in enumerate(lines) if FIRST_LINE_OF_CODE.match(line)]
    for start in [0, *code_starts[:1]]:
        for end in range(len(lines), start, -1):
            code = "".join(lines[start:end])
            if code.strip() and _ends_with_definition(prompt + code):
                return code
    return ""


def _ends_with_definition(source: str) -> bool:
    with warnings.catch_warnings(action="ignore"):  # Generated code often has invalid escapes.
        try:
            statements = ast.parse(source).body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            return False
    return bool(statements) and isinstance(statements[-1], DEFINITIONS)
