"""Flags are derived from the declared options, and messages name flags or arguments as needed."""

import ast
import re
from pathlib import Path

import pytest

import cloudrestic
import cloudrestic_backends
from cloudrestic import InputError, RestoreOptions
from cloudrestic.cli import main
from cloudrestic.cli.flags import with_flag_names
from tests.support.trees import write


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("leave out `max_duration`", "leave out --max-duration"),
        ('use `overwrite="never"`, or `dry_run=True`.', "use --overwrite never, or --dry-run."),
        ("try `cache=False` (or `ca_files`)", "try --no-cache (or --cacert)"),
        ("set `target_options`", "set --target-option"),
        ("narrow `filter`", "narrow --host, --tag or --path"),
        *(
            (unchanged, unchanged)
            for unchanged in ("`latest`", "run `cloudrestic thaw`", "/a/`delete`", "`cache`")
        ),
    ],
)
def test_the_arguments_in_a_message_become_the_flags_of_the_command(message, shown):
    assert with_flag_names(message, main.load("restore").params) == shown


def test_one_mistake_is_told_in_arguments_or_in_flags(cli):
    with pytest.raises(InputError, match="`dry_run` and `verify` cannot be used together"):
        RestoreOptions(dry_run=True, verify=True)
    run = cli("restore", "latest", "-t", "out", "--dry-run", "--verify", code=1)
    assert "--dry-run and --verify cannot be used together" in run.err


def test_a_name_that_looks_like_an_argument_stays_as_it_is(cli, source, monkeypatch):
    write(source, {"a": "", "list": "a\nno `force` here\n"})
    assert "cannot find `dry_run`" in cli("backup", "`dry_run`", code=1).err
    assert "no `force` here" in cli("backup", "--files-from-verbatim", "list", code=3).err
    assert "to `verify`" in cli("restore", "latest", "-t", "`verify`").out
    monkeypatch.setenv("RESTIC_REPOSITORY", "`no_lock`")
    assert "`no_lock`" in cli("snapshots", code=10).err


def test_every_flag_has_help_that_names_no_python_argument():
    for name, command in main.all_commands().items():
        for flag in command.params:
            if hasattr(flag, "help") and flag.param_type_name == "option" and not flag.hidden:
                assert re.match(r"[A-Z]\w* .*\.( \[\$\w+\])?$", flag.help), (name, flag.help)
                assert not re.search(r"`\w+_\w+", flag.help), (name, flag.help)


def messages_of(package, but=()):
    """Yield the text that is passed to an error class or to a job's notices."""
    root = Path(package.__file__).parent
    for path in root.rglob("*.py"):
        if path.relative_to(root).parts[0] not in but:
            for call in ast.walk(ast.parse(path.read_text())):
                name = ast.unparse(call.func) if isinstance(call, ast.Call) else ""
                if name.endswith(("Error", ".warn", ".info", ".problem")):
                    yield from ((path.name, ast.unparse(each)) for each in call.args)


def test_library_messages_name_flags_only_inside_whole_commands():
    messages = [*messages_of(cloudrestic, ("cli", "config")), *messages_of(cloudrestic_backends)]
    assert len(messages) > 500
    for file, text in messages:
        parts = [part for n, part in enumerate(text.split("`")) if n % 2 == 0 or " " not in part]
        assert not re.search(r"(?<![\w-])--[a-z]", " ".join(parts)), (file, text)


def test_no_text_of_the_package_sends_users_to_a_file_of_the_checkout():
    for package in (cloudrestic, cloudrestic_backends):
        for path in Path(package.__file__).parent.rglob("*.py"):
            tree = ast.parse(path.read_text())
            docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
            for node in set(ast.walk(tree)) - docstrings:
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    text = re.sub(r"https://\S+", "", node.value)
                    assert not re.search(r"docs/|infra/|README|cloudrestic\[", text), path
