"""What can be checked of deploy/Dockerfile and deploy/kubernetes.yaml with no container engine."""

import copy
import json
import shlex
import shutil
import sys
import zipfile
from pathlib import Path

import kubernetes_validate
import pytest
import requests
import yaml
from commands import run
from docker.utils.build import exclude_paths
from dockerfile_parse import DockerfileParser
from toys import ROOT, toy_path
from vllm import AsyncEngineArgs
from vllm.entrypoints.cli.serve import ServeSubcommand
from vllm.utils.argparse_utils import FlexibleArgumentParser

from vllm_blockserve import compat
from vllm_blockserve.config.scheduler_flag import SCHEDULER_CLASS
from vllm_blockserve.frontend.routes import MIN_SHUTDOWN_GRACE_SECONDS

DOCKERFILE = DockerfileParser(str(ROOT / "deploy/Dockerfile"))
DEPLOYMENT, SERVICE = yaml.safe_load_all((ROOT / "deploy/kubernetes.yaml").read_text())
POD = DEPLOYMENT["spec"]["template"]
(CONTAINER,) = POD["spec"]["containers"]
PROBES = ["startupProbe", "readinessProbe", "livenessProbe"]
OLDEST_KUBERNETES = "1.30"


def instructions(name):
    return [line["value"] for line in DOCKERFILE.structure if line["instruction"] == name]


def build_context(root):
    """The files under `root` that .dockerignore lets through, by Docker's own matching."""
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    patterns = [line for line in lines if line and not line.startswith("#")]
    return [Path(path) for path in exclude_paths(str(root), patterns) if (root / path).is_file()]


def copy_as_the_dockerfile_does(image_root):
    context = build_context(ROOT)
    for instruction in instructions("COPY"):
        *sources, destination = shlex.split(instruction)
        for source in sources:
            files = [file for file in context if file.is_relative_to(source)]
            assert files, f"{source} is not in the build context"
            for file in files:
                name = file.name if file == Path(source) else file.relative_to(source)
                target = image_root / destination.lstrip("/") / name
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(ROOT / file, target)


def package_files(package):
    files = (path for path in package.rglob("*") if path.is_file())
    return {str(f.relative_to(package.parent)) for f in files if "__pycache__" not in f.parts}


@pytest.fixture(scope="module")
def serve_args():
    """The container's command line, as vLLM's parser reads it."""
    (entrypoint,) = instructions("ENTRYPOINT")
    program, *arguments = json.loads(entrypoint) + CONTAINER["args"]
    assert program == "vllm"
    parser = FlexibleArgumentParser()
    command = ServeSubcommand()
    command.subparser_init(parser.add_subparsers(dest="subparser"))
    args = parser.parse_args(arguments)
    command.validate(args)
    return args


def test_the_base_image_is_a_supported_vllm():
    image, version = DOCKERFILE.baseimage.split(":v")

    assert image == "vllm/vllm-openai"
    assert compat.version_problem(version) is None


def test_the_copied_files_build_a_wheel_of_both_whole_packages(tmp_path):
    copy_as_the_dockerfile_does(tmp_path / "image")
    (install,) = instructions("RUN")
    source = tmp_path / "image" / shlex.split(install)[-1].lstrip("/")

    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]
    run(sys.executable, "-m", "pip", "wheel", *offline, "--wheel-dir", tmp_path, source)

    (wheel,) = tmp_path.glob("*.whl")
    names = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    packages = [ROOT / "vllm_blockserve", ROOT / "kernels/blockserve_kernels"]
    assert names == set().union(*map(package_files, packages))


def test_the_build_context_leaves_out_the_rest_of_a_clone(tmp_path):
    for name in [".venv/a", ".git/a", "results/a", "kernels/a/__pycache__/a.pyc", "kernels/a/a.py"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()

    assert build_context(tmp_path) == [Path("kernels/a/a.py")]


@pytest.mark.parametrize("version", [OLDEST_KUBERNETES, kubernetes_validate.latest_version()])
@pytest.mark.parametrize("resource", [DEPLOYMENT, SERVICE], ids=lambda resource: resource["kind"])
def test_the_manifest_fits_the_kubernetes_schema(resource, version):
    schema_version = kubernetes_validate.validate(resource, version, strict=True)  # Or it raises.

    assert version.startswith(schema_version)


def test_the_schema_rejects_a_misspelt_field():
    deployment = copy.deepcopy(DEPLOYMENT)
    deployment["spec"]["template"]["spec"]["containers"][0]["livenessProbe"]["period"] = 1

    with pytest.raises(kubernetes_validate.ValidationError, match="period"):
        kubernetes_validate.validate(deployment, OLDEST_KUBERNETES, strict=True)


def test_the_deployment_and_the_service_select_the_pod():
    assert DEPLOYMENT["spec"]["selector"]["matchLabels"] == POD["metadata"]["labels"]
    assert SERVICE["spec"]["selector"] == POD["metadata"]["labels"]


def test_the_arguments_configure_a_diffusion_model(serve_args):
    args = copy.copy(serve_args)
    args.model = str(toy_path("llada"))

    config = AsyncEngineArgs.from_cli_args(args).create_engine_config()

    assert config.scheduler_config.scheduler_cls == SCHEDULER_CLASS
    assert config.shutdown_timeout == 60


def test_the_service_and_the_probes_use_the_servers_port(serve_args):
    ports = {port["name"]: port["containerPort"] for port in CONTAINER["ports"]}
    names = [CONTAINER[probe]["httpGet"]["port"] for probe in PROBES]
    names += [port["targetPort"] for port in SERVICE["spec"]["ports"]]

    assert {ports[name] for name in names} == {serve_args.port}


def test_the_grace_period_outlasts_the_longest_shutdown(serve_args):
    before_sigterm = CONTAINER["lifecycle"]["preStop"]["sleep"]["seconds"]
    for_the_engine = serve_args.shutdown_timeout
    for_the_clients = max(serve_args.shutdown_timeout, MIN_SHUTDOWN_GRACE_SECONDS)

    longest_shutdown = before_sigterm + for_the_engine + for_the_clients
    assert POD["spec"]["terminationGracePeriodSeconds"] > longest_shutdown


def test_a_rollout_waits_as_long_as_the_startup_probe():
    probe = CONTAINER["startupProbe"]
    longest_start = probe["periodSeconds"] * probe["failureThreshold"]

    assert DEPLOYMENT["spec"]["progressDeadlineSeconds"] > longest_start


@pytest.mark.parametrize("probe", PROBES)
def test_a_probe_passes_without_the_api_key(public_server, probe):
    response = requests.get(public_server.url + CONTAINER[probe]["httpGet"]["path"], timeout=30)

    assert response.status_code == 200
