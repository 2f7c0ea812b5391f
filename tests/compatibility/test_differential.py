"""The same command lines, on copies of one repository, give the same exit code and JSON."""

import io
import json
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import click
import pytest

import cloudrestic
from cloudrestic.cli import main, unsupported
from tests.support.repositories import PASSWORD, packs
from tests.support.trees import make_awkward, write

# After the line: the first restic that has it in today's form.
READING = """
diff {first} {second}
diff {second} {first} --metadata
diff {first}:/a {second}:/a | 0.16
diff {first} {second} -q
diff {first} 00000000
diff {first}
find c text | 0.18
find -i /A/B/* -s {first} | 0.18
find c -s {second}
find nothing-at-all
find big -O 2001-01-01 -N 2001-01-02
find -R * -O 2001-01-01 --host two | 0.18
find --blob {blob} -s {second}
find --tree {tree} -s {second}
find --pack {pack} -s {first}
find --blob --tree x
find [
stats | 0.16
stats {first} --mode files-by-contents | 0.16
stats --mode files-by-contents | 0.16
stats --mode blobs-per-file | 0.16
stats --mode raw-data | 0.16
stats --mode raw-data --host nobody | 0.16
stats --mode nonsense
snapshots --latest 1 --host one
snapshots --tag nothing
ls {first} /a -l
ls 00000000 | 0.16
key list | 0.19
forget --keep-last 1 -g paths --dry-run | 0.17
check --read-data | 0.18
cat config
cat tree {first}:/a | 0.16
list nonsense
dump {first} /nothing | 0.16
dump {first} /link | 0.16
dump {first} / -a rar | 0.16
restore {first}
snapshots -r {missing} | 0.17
snapshots -p {wrong} | 0.17
"""
CHANGING = """
tag --add x --host one | 0.18
forget {first} | 0.14
forget --keep-last 1 -g paths | 0.17
prune
unlock
repair index | 0.16
repair snapshots | 0.16
migrate
rewrite | 0.15
rewrite -e text -e /a/b | 0.18
rewrite -e nothing | 0.18
rewrite -e names --forget --new-host three {second} | 0.18
rewrite -i /a/b -i hollow | 0.19
rewrite -i nothing | 0.19
rewrite --new-time 2020-02-03~04:05:06 -n | 0.17
rewrite --new-time 2020-02-03~04:05:06 {first} | 0.17
"""
MAKING = """
init --repository-version 3
init
init
backup d -e *.tmp
backup d --tag t
backup --files-from list
backup missing
backup d missing | 0.19
backup d --parent 00000000
restore latest --path {password} --target @out
restore latest --tag t --target @out | 0.17
restore latest --tag t --target @out --overwrite never --delete | 0.17
init -r @copy --from-repo @repo --from-password-file {password} --copy-chunker-params
copy -r @copy --from-repo @repo --from-password-file {password}
stats -r @copy --mode blobs-per-file | 0.16
recover
key remove 00000000
cache --no-cache --cleanup
"""
SPECIAL = ("fifo", "block", "null")  # At the top, restic dumps these as empty files.
OUR_OWN_JSON = ("prune", "rewrite", "migrate", "repair", "unlock")


@pytest.fixture
def names(repo, source, tmp_path):
    """Save two snapshots, and return the values of the placeholders in the command lines."""
    make_awkward(source, raw_link=False)
    shutil.rmtree(source / "names")  # Old restic spells some of those names otherwise.
    write(source, {"names/é": "x"})
    first = repo.backup(".", cloudrestic.BackupOptions(host="one")).snapshot
    write(source, {"text": "changed", "a/new/c": "deep"})
    shutil.rmtree(source / "a/b")
    (source / "empty").unlink()
    (source / "empty").symlink_to("text")
    (source / "zeros").chmod(0o600)
    second = repo.backup(".", cloudrestic.BackupOptions(host="two")).snapshot
    nodes = dict(repo.ls(second))
    (tmp_path / "wrong").write_text("wrong")
    return {
        "first": first.short_id,
        "second": second.id,
        "blob": next(nodes[b"/text"].blob_ids()).hex()[:8],
        "tree": nodes[b"/a"].subtree.hex(),
        "pack": packs(repo, "data")[0].name,
        "missing": tmp_path / "missing",
        "wrong": tmp_path / "wrong",
    }


def lines(table, restic, names):
    for line in table.strip().splitlines():
        words, _, version = line.partition(" | ")
        if restic.version >= tuple(map(int, (version or "0").split("."))):
            yield [word.format(**names).replace("~", " ") for word in words.split()]


def documents(raw):
    decoder, text, found = json.JSONDecoder(), raw.decode().strip(), []
    while text:
        document, end = decoder.raw_decode(text)
        found.append(document)
        text = text[end:].strip()
    for document in found:
        if isinstance(document, dict):
            document.pop("traffic", None)  # Our addition.
    return [d for d in found if not (isinstance(d, dict) and d.get("message_type") == "status")]


def like(ours, theirs, restic):
    """Return our output without the fields that an older restic does not have."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        names = theirs.keys() & ours.keys() if restic.version < (0, 19) else ours
        return {
            n: theirs[n] if n.startswith("new_") else like(ours[n], theirs.get(n), restic)
            for n in names
        }
    if isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        return [like(*pair, restic) for pair in zip(ours, theirs, strict=True)]
    return pytest.approx(ours) if isinstance(ours, float) else ours


def compare(restic, cli, words, our_url, their_url, *flags):
    theirs = restic.run(their_url, "--json", *flags, *words, code=None)
    ours = cli("-r", our_url, "--json", *flags, *words, code=theirs.returncode)
    if not theirs.returncode and words[0] not in OUR_OWN_JSON:
        # restic 0.18's `tag` prints this line of text before its JSON.
        expected = documents(theirs.stdout.removeprefix(b"create exclusive lock for repository\n"))
        if words[0] == "tag":  # restic takes the snapshots in any order.
            expected.sort(key=lambda d: d["message_type"])
        assert like(documents(ours.raw), expected, restic) == expected, words


def test_commands_that_read(restic, cli, repo, names):
    for words in lines(READING, restic, names):
        compare(restic, cli, words, repo.url, repo.url, "--no-lock")


def test_commands_that_change(restic, cli, repo, names, tmp_path):
    def state(url):
        with cloudrestic.open(url, password=PASSWORD) as changed:
            changed.check()
            facts = (
                (s.time_ns, s.tree, s.hostname, s.tags, s.original, s.summary)
                for s in changed.snapshots()
            )
            return sorted(facts, key=lambda fact: fact[:4])

    for number, words in enumerate(lines(CHANGING, restic, names)):
        ours, theirs = (shutil.copytree(repo.url, tmp_path / f"{who}{number}") for who in "ab")
        compare(restic, cli, words, ours, theirs)
        assert state(ours) == state(theirs), words


def test_dump_gives_the_same_archives(restic, cli, repo, names):
    def of_tar(raw):
        with tarfile.open(fileobj=io.BytesIO(raw)) as tar:
            facts = ("name", "type", "mode", "uid", "uname", "linkname", "size")
            return [
                [*(getattr(m, f) for f in facts), m.isfile() and tar.extractfile(m).read()]
                for m in tar
                if m.name not in SPECIAL
            ]

    def of_zip(raw):
        with zipfile.ZipFile(io.BytesIO(raw)) as zip:
            return [(i.filename, i.external_attr >> 16, zip.read(i)) for i in zip.infolist()]

    for read, *words in [
        (bytes, "/big"),
        (of_tar, "/"),
        (of_tar, "a"),
        (of_zip, "/a", "-a", "zip"),
    ]:
        words = ["--no-lock", "dump", names["first"], *words]
        assert read(cli(*words).raw) == read(restic.run(repo.url, *words).stdout), words


def test_every_command_and_flag_of_restic_is_there_or_says_why_not(restic):
    def help_of(*words):
        return subprocess.run(
            [restic.path, *words, "--help"], capture_output=True, text=True
        ).stdout

    def commands_in(text):
        return re.findall(
            r"^  ([a-z-]+) ", "".join(re.findall(r"(?s)Commands:\n(.*?)\n\n", text)), re.M
        )

    for name in set(commands_in(help_of())) - {"help", "rebuild-index", *unsupported.COMMANDS}:
        ours = main.load(name)
        below = ours.commands if isinstance(ours, click.Group) else {"": ours}
        for word in commands_in(help_of(name)) or [""]:
            commands = [below[word]] if word else below.values()
            have = {flag for c in commands for parameter in c.params for flag in parameter.opts}
            wanted = re.findall(r"^ +(?:(-\w), )?(--[\w-]+)", help_of(name, *word.split()), re.M)
            assert {*sum(wanted, ())} - have - {"", "-h", "--help", *unsupported.FLAGS} == set(), (
                name
            )


def test_resticpy_works_unchanged(source, tmp_path, out, monkeypatch):
    import restic as resticpy

    write(source, {"d/f": "text"})
    monkeypatch.setattr(resticpy, "binary_path", str(Path(sys.executable).with_name("cloudrestic")))
    monkeypatch.setattr(resticpy, "repository", str(tmp_path / "new"))
    assert re.fullmatch("[0-9a-f]{10,}", resticpy.init())
    made = [resticpy.backup(paths=["d"], tags=["t"])["snapshot_id"] for _ in range(2)]
    assert [snapshot["id"] for snapshot in resticpy.snapshots()] == made
    (group,) = resticpy.forget(keep_last=1, prune=True)
    assert [snapshot["id"] for snapshot in group["remove"]] == made[:1]
    resticpy.restore("latest", target_dir=str(out))
    assert (out / "d/f").read_text() == "text"
    assert resticpy.stats()["total_size"] == 4


def test_commands_that_make_and_restore(restic, cli, source, tmp_path):
    """IDs and times differ, so these compare the kinds of document, their fields and the counts."""
    write(source, {"d/a": "one", "d/e/b": "two", "d/c.tmp": "three", "list": "d/a\n"})
    (tmp_path / "password").write_text(PASSWORD)
    varying = ("id", "time", "duration", "seconds", "backup_", "packed", "repository", "path")

    def steady(raw):
        return [
            {name: None if any(v in name for v in varying) else d[name] for name in d}
            for d in documents(raw)
        ]

    def mine(who, words):
        return [word.replace("@", f"{tmp_path}/{who}-") for word in words]

    for words in lines(MAKING, restic, {"password": tmp_path / "password"}):
        theirs = restic.run(f"{tmp_path}/a-repo", "--json", *mine("a", words), code=None)
        ours = cli("-r", f"{tmp_path}/b-repo", "--json", *mine("b", words), code=theirs.returncode)
        if theirs.stdout.startswith(b"{") and words[0] not in ("copy", "recover", "key"):
            expected = steady(theirs.stdout)
            assert like(steady(ours.raw), expected, restic) == expected, words
