"""Build the manylinux wheels, which install without a compiler.

setuptools builds each wheel from pyproject.toml, as it does for `pip install .`, but with Zig as
the C compiler. Zig brings the headers and symbol lists of old glibc versions for every
architecture, so the result does not depend on the glibc or the processor of this machine.
"""

import argparse
import importlib.util
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Mapping
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ARCHITECTURES = ("x86_64", "aarch64")
GLIBC = (2, 17)
"""The oldest glibc that the wheels run on. It is also the oldest that exists for aarch64."""

_SOURCES = ["pyproject.toml", "MANIFEST.in", "README.md", "LICENSE", "cloudrestic", "backends"]


class BuildError(Exception):
    """A build failed for a reason that the message explains."""


def build_wheel(architecture: str, folder: Path) -> Path:
    """Build the wheel for one architecture, check it, and move it into `folder`."""
    check_host(platform.system(), sys.maxsize.bit_length() + 1)
    with tempfile.TemporaryDirectory(prefix="cloudrestic-wheel-") as name:
        scratch = Path(name)
        source = _copy_sources(scratch / "source")
        tag = f"manylinux_{GLIBC[0]}_{GLIBC[1]}_{architecture}"
        run_pip(
            "wheel",
            "--no-deps",
            f"--wheel-dir={scratch}",
            f"--config-settings=--build-option=--plat-name={tag}",
            str(source),
            environment=os.environ | _compiler_settings(architecture, scratch / "headers"),
        )
        (wheel,) = scratch.glob("*.whl")
        audit(wheel, architecture)
        folder.mkdir(parents=True, exist_ok=True)
        return Path(shutil.move(wheel, folder / wheel.name))


def check_host(system: str, bits: int) -> None:
    """The build uses this Python's headers, which fit the targets only on 64-bit Linux."""
    if (system, bits) != ("Linux", 64):
        raise BuildError(
            f"the wheels must be built on 64-bit Linux, not on {bits}-bit {system}"
            "\nhint: build them in a Debian container"
        )


def audit(wheel: Path, architecture: str) -> None:
    """Fail unless auditwheel finds that the wheel runs on this architecture with `GLIBC`."""
    command = [sys.executable, "-m", "auditwheel", "show", "--json", str(wheel)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise BuildError(f"auditwheel cannot check {wheel.name}:\n{done.stdout}{done.stderr}")
    found = json.loads(done.stdout)["overall_tag"]
    allowed = [f"manylinux_2_{minor}_{architecture}" for minor in range(GLIBC[1] + 1)]
    if found not in allowed:
        raise BuildError(f"{wheel.name} must meet {allowed[-1]}, but auditwheel finds {found}")


def run_pip(verb: str, *arguments: str, environment: Mapping[str, str] | None = None) -> None:
    command = [sys.executable, "-m", "pip", verb, "--quiet", "--disable-pip-version-check"]
    run_tool(f"pip {verb}", [*command, *arguments], environment)


def run_tool(name: str, command: list[str], environment: Mapping[str, str] | None = None) -> None:
    if subprocess.run(command, env=environment).returncode:
        raise BuildError(f"{name} failed; see its message above")


def _copy_sources(copy: Path) -> Path:
    """Copy the sources, because setuptools writes build files beside them and reuses old ones."""
    copy.mkdir()
    built_files = shutil.ignore_patterns("__pycache__", "*.so", "*.egg-info")
    for name in _SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, copy / name, ignore=built_files)
        else:
            shutil.copy(ROOT / name, copy)
    return copy


def _compiler_settings(architecture: str, headers: Path) -> dict[str, str]:
    """Return the environment variables that make setuptools compile with Zig."""
    target = f"{architecture}-linux-gnu"
    # The path of the program is needed, because pip hides installed packages from the build.
    zig = Path(_package_folder("ziglang"), "zig")
    compiler = shlex.join([str(zig), "cc", "-target", f"{target}.{GLIBC[0]}.{GLIBC[1]}"])
    # Debian's pyconfig.h includes a file from a folder that is named after the target. All
    # 64-bit Linux systems agree on what the limited API reads from it, so this machine's will do.
    headers.mkdir()
    include = Path(sysconfig.get_path("include"))
    (headers / target).symlink_to(include.parent / (sysconfig.get_config_var("MULTIARCH") or ""))
    return {
        "CC": compiler,
        "LDSHARED": f"{compiler} -shared",
        # These replace the flags that this Python was built with, which may name its processor.
        # The first two are Python's defaults. pyproject.toml has the flags of the extension.
        "CFLAGS": "-DNDEBUG -fwrapv",
        "CPPFLAGS": shlex.join([f"-I{headers}"]),
        "LDFLAGS": "-s",  # The debug information would hold paths of this machine.
    }


def _package_folder(name: str) -> Path:
    spec = importlib.util.find_spec(name)
    if spec is None or spec.origin is None:
        raise BuildError(
            f"the package {name} is not installed"
            "\nhint: run `make wheels` or `make lambda-zip`, which install it"
        )
    return Path(spec.origin).parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--architecture",
        choices=ARCHITECTURES,
        action="append",
        help="build only for this architecture (default: both)",
    )
    parser.add_argument(
        "--output", type=Path, default=ROOT / "dist", help="the folder for the wheels"
    )
    arguments = parser.parse_args()
    try:
        for architecture in arguments.architecture or ARCHITECTURES:
            print(build_wheel(architecture, arguments.output))
    except (BuildError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
