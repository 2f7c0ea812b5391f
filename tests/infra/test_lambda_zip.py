"""The checks in the builder of the Lambda package. `make test-slow` builds and runs it."""

import importlib.metadata
import re
import zipfile

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from infra import build_lambda_zip as builder
from infra.build_wheels import ROOT, BuildError


@pytest.mark.parametrize(
    ("python", "architecture", "newest"),
    [
        ((3, 11), "x86_64", "manylinux_2_26_x86_64"),
        ((3, 12), "x86_64", "manylinux_2_34_x86_64"),
        ((3, 13), "arm64", "manylinux_2_34_aarch64"),
    ],
)
def test_only_wheels_for_the_glibc_of_the_runtime_are_installed(python, architecture, newest):
    tags = builder.wheel_platforms(python, architecture)
    assert tags[0] == newest
    assert all(tag.startswith("manylinux") and tag.endswith(newest[15:]) for tag in tags)


@pytest.mark.parametrize("sizes", [(50_000_000, 1), (1, 250_000_000)])
def test_a_package_over_either_limit_is_refused(sizes):
    with pytest.raises(BuildError, match="limits"):
        builder.check_size(*sizes)


def test_the_zip_has_only_the_models_in_use_and_anyone_can_read_it(tmp_path):
    kept = ["botocore/data/endpoints.json", "botocore/data/s3/a", "botocore/data/sts/a"]
    for name in [*kept, "botocore/data/ec2/a", "bin/a", "a-1.dist-info/direct_url.json"]:
        file = tmp_path / "package" / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch(0o600)
    builder.trim(tmp_path / "package")
    builder.write_zip(tmp_path / "package", tmp_path / "a.zip")
    with zipfile.ZipFile(tmp_path / "a.zip") as archive:
        assert archive.namelist() == kept
        assert all(entry.external_attr >> 16 & 0o004 for entry in archive.infolist())


def test_all_that_goes_into_the_package_is_pinned():
    seen, waiting = set(), ["cloudrestic"]
    while waiting:
        for wanted in map(Requirement, importlib.metadata.requires(waiting.pop()) or []):
            name = canonicalize_name(wanted.name)
            if name not in seen and (not wanted.marker or wanted.marker.evaluate({"extra": ""})):
                seen.add(name)
                waiting.append(name)
    pins = re.findall(r"(?m)^(\S+)==", (ROOT / "constraints.txt").read_text())
    assert seen - set(map(canonicalize_name, pins)) == set()
