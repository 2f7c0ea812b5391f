"""Checks of the SAM template that cfn-lint does not make."""

import graphlib
import importlib.util
import json
import re
from pathlib import Path

import botocore.session
import pytest

from cloudrestic_backends.s3.address import parse_address
from infra.build_lambda_zip import ARCHITECTURES
from tests.support.iam import PATH, SECRET, Template, document, listed

ROOT = PATH.parents[2]
RESOURCES = document()["Resources"]
FUNCTION = document()["Globals"]["Function"]
# cfn-lint comes with moto's server. Its list of actions is taken from AWS's own.
ACTIONS = Path(importlib.util.find_spec("cfnlint").origin).parent / "data/AdditionalSpecs"


def entries(value):
    if isinstance(value, dict):
        yield from value.items()
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from entries(item)


def references(value):
    for name, argument in entries(value):
        if name in ("Ref", "Fn::GetAtt"):
            yield argument.partition(".")[0]
        elif name == "Fn::Sub":
            text, own = (argument, {}) if isinstance(argument, str) else argument
            yield from set(re.findall(r"\$\{([^.}]+)", text)) - own.keys()


def everything_on():
    optional = [
        name for name, spec in document()["Parameters"].items() if spec.get("Default") == ""
    ]
    return Template(**{name: "x/" if name.endswith("Prefix") else "x" for name in optional})


def test_every_reference_resolves_and_every_parameter_is_used():
    used = {name for name in references(document()) if not name.startswith("AWS::")}
    assert used - RESOURCES.keys() == document()["Parameters"].keys()


@pytest.mark.parametrize("stack", [Template(), everything_on()], ids=["least", "most"])
def test_it_resolves_with_and_without_the_options(stack):
    for section in ("Globals", "Resources", "Outputs"):
        assert "Fn::" not in json.dumps(stack.resolve(document()[section]))


def test_resources_depend_on_each_other_in_no_cycle():
    graph = {name: set(references(resource)) for name, resource in RESOURCES.items()}
    for name, resource in RESOURCES.items():
        if resource["Type"] == "AWS::Serverless::Function":
            graph[name] |= set(references(FUNCTION))
    graphlib.TopologicalSorter(graph).prepare()


def test_every_action_exists():
    known = json.loads((ACTIONS / "Policies.json").read_text())
    for stack in (everything_on(), Template(PasswordSecretArn="arn:aws:ssm:::parameter/p")):
        values = [value for key, value in entries(stack.resolve(RESOURCES)) if key == "Action"]
        for action in {action for value in values for action in listed(value)} - {"s3:*"}:
            service, name = action.lower().split(":")
            assert name in known[service]["Actions"], action


def test_the_runtime_exists_and_is_the_one_that_the_package_is_built_for():
    model = botocore.session.Session().get_service_model("lambda")
    assert FUNCTION["Runtime"] in model.shape_for("Runtime").enum
    version = FUNCTION["Runtime"].removeprefix("python")
    assert f"LAMBDA_PYTHON ?= {version}\n" in (ROOT / "Makefile").read_text()
    assert (PATH.parent / FUNCTION["CodeUri"]).resolve() == ROOT / "dist/cloudrestic-lambda.zip"


def test_the_architectures_are_those_that_the_package_can_be_built_for():
    parameter = document()["Parameters"]["Architecture"]
    assert parameter["AllowedValues"] == list(ARCHITECTURES)
    assert f"LAMBDA_ARCH ?= {parameter['Default']}\n" in (ROOT / "Makefile").read_text()
    assert Template(Architecture="arm64").resolve(FUNCTION["Architectures"]) == ["arm64"]


def test_only_backup_knows_the_source_and_creates_the_repository():
    stack = Template(repository_bucket="vault", RepositoryPrefix="repo/", SourcePrefix="in/")
    shared = {
        "RESTIC_REPOSITORY": "s3://vault/repo/",
        "RESTIC_HOST": "stack",
        "CLOUDRESTIC_PASSWORD_SECRET": SECRET,
    }
    assert stack.environment("maintenance") == shared
    own = {
        "CLOUDRESTIC_SOURCE": "s3://source/in/",
        "CLOUDRESTIC_INIT": "true",
        "CLOUDRESTIC_EXCLUDE": "",
        "CLOUDRESTIC_CHECK_TAGS": "false",
        "CLOUDRESTIC_WITH_ACL": "false",
        "CLOUDRESTIC_SKIP_ARCHIVED": "false",
    }
    assert stack.environment("backup") == shared | own


@pytest.mark.parametrize("bucket", ["photos", "photos.example.com"])
def test_the_source_bucket_is_never_taken_for_a_host(bucket):
    source = Template(SourceBucket=bucket).environment("backup")["CLOUDRESTIC_SOURCE"]
    assert parse_address(source.removeprefix("s3:")).bucket == bucket


@pytest.mark.parametrize("prefix", ["in", "/in/", "*/", "in//"])
def test_a_prefix_that_would_widen_a_right_is_refused(prefix):
    with pytest.raises(ValueError, match="SourcePrefix"):
        Template(SourcePrefix=prefix)


def test_the_rule_takes_changes_under_the_prefix_only():
    def detail(**parameters):
        return Template(**parameters).properties("ChangeRule")["EventPattern"]["detail"]

    assert detail() == {"bucket": {"name": ["source"]}}
    assert detail(SourcePrefix="in/")["object"] == {"key": [{"prefix": "in/"}]}


def test_a_batch_comes_back_only_after_a_killed_function_has_lost_its_lock():
    window = Template().properties("ChangeBatches")["MaximumBatchingWindowInSeconds"]
    assert (
        Template().properties("Changes")["VisibilityTimeout"] > window + FUNCTION["Timeout"] + 120
    )


def test_the_repository_outlives_the_stack_and_its_files_never_expire():
    repository = RESOURCES["Repository"]
    assert repository["DeletionPolicy"] == repository["UpdateReplacePolicy"] == "Retain"
    assert not [key for key, _ in entries(repository) if key.startswith("Expiration")]


def test_the_guide_explains_every_parameter():
    guide = (ROOT / "docs/guides/deploy.md").read_text()
    assert [name for name in document()["Parameters"] if f"`{name}`" not in guide] == []
