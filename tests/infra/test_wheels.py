"""The checks in the wheel builder. `.ci/check-wheels` installs and runs the wheels themselves."""

import platform
import zipfile
from pathlib import Path

import pytest

from cloudrestic import native
from infra import build_wheels as builder
from infra.build_wheels import BuildError

MACHINE = platform.machine()


@pytest.fixture
def local_wheel(tmp_path):
    """A wheel with the extension that this machine's own compiler has built."""
    (extension,) = Path(native.__file__).parent.glob("*.so")
    wheel = tmp_path / f"a-1-cp311-abi3-linux_{MACHINE}.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.write(extension, "a.abi3.so")
        archive.writestr("a-1.dist-info/RECORD", "a.abi3.so,,\na-1.dist-info/RECORD,,\n")
    return wheel


@pytest.mark.parametrize("host", [("Darwin", 64), ("Linux", 32)])
def test_a_host_whose_python_headers_do_not_fit_the_targets_is_refused(host):
    with pytest.raises(BuildError, match="must be built on 64-bit Linux"):
        builder.check_host(*host)


def test_an_extension_that_needs_a_newer_glibc_is_refused(local_wheel, monkeypatch):
    monkeypatch.setattr(builder, "GLIBC", (2, 5))
    expected = f"must meet manylinux_2_5_{MACHINE}, but auditwheel finds manylinux_2_"
    with pytest.raises(BuildError, match=expected):
        builder.audit(local_wheel, MACHINE)


def test_an_extension_passes_only_for_its_own_architecture(local_wheel, monkeypatch):
    monkeypatch.setattr(builder, "GLIBC", (2, 99))
    builder.audit(local_wheel, MACHINE)
    (other,) = set(builder.ARCHITECTURES) - {MACHINE}
    with pytest.raises(BuildError, match=f"_{other}, but auditwheel finds manylinux_.*_{MACHINE}"):
        builder.audit(local_wheel, other)


def test_a_wheel_that_auditwheel_cannot_read_is_refused(local_wheel):
    local_wheel.write_bytes(b"not a zip")
    with pytest.raises(BuildError, match="auditwheel cannot check"):
        builder.audit(local_wheel, MACHINE)
