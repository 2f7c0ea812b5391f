"""`--repo2` and its kin name the destination of a copy, and the model of a new repository."""

import json
import shlex

import pytest

import cloudrestic
from tests.support.repositories import PASSWORD, files, inside
from tests.support.trees import write

CASES = [
    ("copy --repo2 two --password-file2 two.password", 0),
    ("copy --repository-file2 two.url --password-command2 'echo second' --key-hint2 ab", 0),
    ("RESTIC_REPOSITORY2=two RESTIC_PASSWORD2=second copy latest", 0),
    ("RESTIC_REPOSITORY_FILE2=two.url RESTIC_PASSWORD_FILE2=two.password copy", 0),
    ("RESTIC_REPOSITORY2=absent RESTIC_PASSWORD_COMMAND2='echo second' copy --repo2 two", 0),
    ("RESTIC_PASSWORD2=wrong copy --repo2 two --password-file2 two.password", 0),
    ("RESTIC_FROM_PASSWORD=unused RESTIC_PASSWORD2=second copy --repo2 two", 0),
    ("RESTIC_PASSWORD2=wrong copy --repo2 two", 12),
    ("RESTIC_PASSWORD2=second copy --repo2 absent", 10),
    ("RESTIC_PASSWORD2=second copy --repo2 two -r absent", 10),
    ("copy --password-file2 two.password", 1),
    ("RESTIC_PASSWORD2=second copy --repo2 two --repository-file2 two.url", 1),
    ("copy --repo2 two --password-file2 two.password --password-command2 'echo second'", 1),
    ("RESTIC_PASSWORD2=second copy --repo2 two --from-repo two", 1),
    ("RESTIC_PASSWORD2=second RESTIC_FROM_KEY_HINT=ab copy --repo2 two", 1),
    ("RESTIC_KEY_HINT2=ab copy --from-repo two --from-password-file two.password", 1),
    ("RESTIC_PASSWORD2=second init -r new --repo2 two", 1),
    ("RESTIC_PASSWORD2=second init -r new --copy-chunker-params --repo2 two --from-repo two", 1),
]


@pytest.fixture
def two(repo, source):
    write(source, {"f": "data", "two.password": "second\n", "two.url": "two\n"})
    repo.backup("f")
    with cloudrestic.init("two", password="second") as second:
        yield second


def words_of(line, monkeypatch):
    words = shlex.split(line)
    while "=" in words[0]:
        monkeypatch.setenv(*words.pop(0).split("="))
    return words


def expect_outcome(repo, two, source, code):
    assert (len(files(repo, "snapshots")), len(files(two, "snapshots"))) == (1, int(code == 0))
    assert not (source / "new").exists()


@pytest.mark.parametrize(("line", "code"), CASES)
def test_the_second_repository_is_the_destination(cli, repo, two, source, monkeypatch, line, code):
    cli(*words_of(line, monkeypatch), code=code)
    expect_outcome(repo, two, source, code)


@pytest.mark.slow
@pytest.mark.parametrize(("line", "code"), CASES)
def test_restic_gives_the_same_outcomes(restic, repo, two, source, monkeypatch, line, code):
    expected = code if restic.version >= (0, 18) else min(code, 1)
    restic.run(repo.url, *words_of(line, monkeypatch), code=expected)
    expect_outcome(repo, two, source, code)


def test_init_takes_the_chunker_of_the_second_repository(cli, two):
    flags = ["--copy-chunker-params", "--repo2", "two", "--password-file2", "two.password"]
    run = cli("init", "-r", "new", "--json", *flags)
    assert "--repo2 is deprecated" in run.err
    with cloudrestic.open("new", password=PASSWORD) as new:
        assert json.loads(run.out)["id"] == new.id
        assert inside(new).config.polynomial == inside(two).config.polynomial


def test_the_first_password_is_not_tried_on_the_second_repository(cli, two, monkeypatch):
    monkeypatch.setattr("cloudrestic.config.credentials._ask", lambda is_new, what: b"")
    assert "$RESTIC_PASSWORD2" in cli("copy", "--repo2", "two", code=1).err


def test_store_options_apply_to_both_repositories(cli, repo, two, monkeypatch):
    monkeypatch.setenv("RESTIC_PASSWORD2", "second")
    opened, real = [], cloudrestic.open

    def record(url, **arguments):
        opened.append((url, arguments["options"]))
        return real(url, **arguments)

    monkeypatch.setattr(cloudrestic, "open", record)
    cli("copy", "--repo2", "two", "-o", "local.connections=3")
    assert opened == [(url, {"local.connections": "3"}) for url in (repo.url, "two")]
