"""The README's snippets run as they are printed, apart from the model and the address."""

import re
import sys

import pytest
from commands import run
from toys import ROOT, toy_path

pytestmark = pytest.mark.slow


def readme_snippet(language, containing):
    readme = (ROOT / "README.md").read_text()
    snippets = re.findall(rf"```{language}\n(.*?)```", readme, re.DOTALL)
    return next(snippet for snippet in snippets if containing in snippet)


def test_the_curl_request_gets_an_answer(server):
    command = readme_snippet("sh", containing="curl")
    command = command.replace("http://127.0.0.1:8000", server.url).replace('"toy"', '"model"')

    assert "It is Lima." in run("sh", "-c", command)


def test_the_python_snippet_runs_as_a_saved_script(tmp_path):
    snippet = readme_snippet("python", containing="LLM(")
    start_toy = f'LLM("{toy_path("dream")}", enforce_eager=True'
    script, num_replaced = re.subn(r'LLM\("[^"]+"', start_toy, snippet)
    assert num_replaced == 1
    (tmp_path / "main.py").write_text(script)

    assert "It is Lima." in run(sys.executable, tmp_path / "main.py")
