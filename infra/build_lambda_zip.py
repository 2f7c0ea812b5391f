"""Build the zip package for AWS Lambda: cloudrestic's wheel and its dependencies, unpacked."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

if not __package__:  # When this file is run as a script, the checkout is not on the path.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from infra.build_wheels import ROOT, BuildError, build_wheel, run_pip, run_tool

MAX_ZIPPED = 50_000_000
MAX_UNZIPPED = 250_000_000
ARCHITECTURES = {"x86_64": "x86_64", "arm64": "aarch64"}
"""Lambda's name for each architecture, and the name that wheels use."""

_SERVICES = {"s3", "secretsmanager", "ssm"} | {"signin", "sso", "sso-oidc", "sts"}
"""The AWS services that cloudrestic calls, and those that botocore calls to get credentials."""

Version = tuple[int, int]


def build(python: Version, architecture: str, output: Path) -> str:
    """Build the package and return a summary line. A failed build leaves `output` unchanged."""
    with tempfile.TemporaryDirectory(prefix="cloudrestic-lambda-") as name:
        scratch = Path(name)
        package, archive = scratch / "package", scratch / "package.zip"
        wheel = build_wheel(ARCHITECTURES[architecture], scratch)
        _install(wheel, python, architecture, package)
        trim(package)
        _compile(package, python)
        unzipped = write_zip(package, archive)
        zipped = archive.stat().st_size
        check_size(zipped, unzipped)
        output.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(archive, output)
    return (
        f"{output}: for python{_dotted(python)} on {architecture},"
        f" {_megabytes(zipped)}, {_megabytes(unzipped)} unzipped"
    )


def wheel_platforms(python: Version, architecture: str) -> list[str]:
    """Return the platform tags of the wheels that can run in a Lambda runtime, newest first."""
    # The runtimes use Amazon Linux 2 up to Python 3.11, and Amazon Linux 2023 from 3.12 on.
    glibc_minor = 26 if python < (3, 12) else 34
    names = [*(f"manylinux_2_{minor}" for minor in range(glibc_minor, 4, -1)), "manylinux2014"]
    return [f"{name}_{ARCHITECTURES[architecture]}" for name in names]


def check_size(zipped: int, unzipped: int) -> None:
    if zipped >= MAX_ZIPPED or unzipped >= MAX_UNZIPPED:
        raise BuildError(
            f"the package takes {_megabytes(zipped)}, {_megabytes(unzipped)} unzipped;"
            f" Lambda's limits are {_megabytes(MAX_ZIPPED)} and {_megabytes(MAX_UNZIPPED)}"
        )


def trim(package: Path) -> None:
    """Delete the files that a function does not need."""
    for model in (package / "botocore/data").iterdir():
        if model.is_dir() and model.name not in _SERVICES:
            shutil.rmtree(model)
    # These files hold paths of the build machine.
    shutil.rmtree(package / "bin", ignore_errors=True)
    for pattern in ("*.dist-info/direct_url.json", "*.dist-info/RECORD"):
        for file in package.glob(pattern):
            file.unlink()


def write_zip(package: Path, archive: Path) -> int:
    """Write the zip and return its unzipped size.

    Every file is made readable by all, whatever the umask, because Lambda runs as another user.
    """
    size = 0
    with zipfile.ZipFile(archive, "w") as zipped:
        for file in sorted(path for path in package.rglob("*") if path.is_file()):
            entry = zipfile.ZipInfo(file.relative_to(package).as_posix())
            entry.external_attr = 0o100644 << 16
            zipped.writestr(entry, file.read_bytes(), zipfile.ZIP_DEFLATED)
            size += entry.file_size
    return size


def _install(wheel: Path, python: Version, architecture: str, package: Path) -> None:
    run_pip(
        "install",
        f"--target={package}",
        f"--constraint={ROOT / 'constraints.txt'}",
        f"--python-version={_dotted(python)}",
        *(f"--platform={tag}" for tag in wheel_platforms(python, architecture)),
        "--implementation=cp",
        "--only-binary=:all:",
        "--no-compile",
        "--no-warn-conflicts",
        "--root-user-action=ignore",
        str(wheel),
    )


def _compile(package: Path, python: Version) -> None:
    """Add bytecode, which is the same on every architecture.

    Lambda cannot save bytecode, so without this every cold start compiles all that it imports.
    """
    interpreter = _find_interpreter(python)
    if interpreter is None:
        _warn(
            f"python{_dotted(python)} is not on the PATH, so the package has no bytecode"
            " and cold starts will be slower"
        )
        return
    # A zip rounds modification times, so bytecode that is validated by time would look stale.
    options = ["-q", "-j0", "--invalidation-mode=unchecked-hash", "-d", "/var/task"]
    run_tool("compileall", [interpreter, "-m", "compileall", *options, str(package)])


def _find_interpreter(python: Version) -> str | None:
    if sys.version_info[:2] == python:
        return sys.executable
    found = shutil.which(f"python{_dotted(python)}")
    # A version manager's shim can be on the PATH and still refuse to run.
    works = found and subprocess.run([found, "-V"], capture_output=True).returncode == 0
    return found if works else None


def _warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _dotted(version: Version) -> str:
    return ".".join(map(str, version))


def _megabytes(size: int) -> str:
    return f"{size / 1e6:.1f} MB"


def _python_version(text: str) -> Version:
    match = re.fullmatch(r"3\.(\d+)", text)
    if not match or int(match[1]) < 11:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a Python version of 3.11 or later, such as 3.13"
        )
    return 3, int(match[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--python",
        type=_python_version,
        default="3.13",
        help="the Python version of the Lambda runtime (default: %(default)s)",
    )
    parser.add_argument(
        "--architecture",
        choices=ARCHITECTURES,
        default="x86_64",
        help="the architecture of the function (default: %(default)s)",
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=ROOT / "dist/cloudrestic-lambda.zip",
        help="the file to write",
    )
    arguments = parser.parse_args()
    try:
        print(build(arguments.python, arguments.architecture, arguments.output))
    except (BuildError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
