"""`at` and `latest~N` choose a snapshot by time and by position, wherever `latest` works."""

from datetime import UTC, datetime, timedelta

import fsspec
import pytest

from cloudrestic import BackupOptions, ForgetOptions, InputError, SnapshotFilter
from cloudrestic.runtime.moments import parse_moment
from tests.support.buckets import back_up, data_of, fill, restore

NOON = datetime(2024, 5, 1, 12, tzinfo=UTC)


@pytest.fixture
def days(repo, source):
    """A snapshot of host a at noon of three days, each followed by one of host b."""
    made = []
    for day in range(3):
        for host, hours in (("a", 0), ("b", 1)):
            (source / "f").write_text(f"{host}{day}")
            moment = NOON + timedelta(days=day, hours=hours)
            made.append(
                repo.backup("f", BackupOptions(host=host, time=moment, force=True)).snapshot
            )
    return made


@pytest.mark.parametrize(
    "text",
    [
        *("2024-05-01T12:00Z", "2024-05-01T14:00:00+02:00", "20240501T120000Z", "2024-05-01 21:00"),
        *(
            "2024-05-01 21:00:00",
            "01.05.2024 21:00",
            "2024-05-01 13:00:00 +0100",
            " 2024-05-01T21 ",
        ),
    ],
)
def test_a_time_is_local_unless_it_has_a_zone(time_zone, text):
    time_zone("Asia/Tokyo")
    assert parse_moment(text).timestamp() == NOON.timestamp()


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("yesterday", 24),
        ("2h ago", 2),
        ("1h30m ago", 1.5),
        ("2 Days 3 hours ago", 51),
        ("1w ago", 168),
    ],
)
def test_a_relative_time_counts_back_from_now(text, hours):
    before = datetime.now(UTC)
    assert before <= parse_moment(text) + timedelta(hours=hours) <= datetime.now(UTC)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "2h",
        "ago",
        "-2h ago",
        "1 month ago",
        "6M ago",
        "999999999w ago",
        "0001-01-01",
        "1h" * 10**5,
    ],
    ids=range(9),
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match="`at`"):
        SnapshotFilter(at=text)


def test_latest_is_the_newest_at_or_before_the_time(repo, days):
    def chosen(name="latest", **filter):
        return days.index(repo.snapshot(name, filter=SnapshotFilter(**filter)))

    second = NOON + timedelta(days=1)
    assert [chosen(at=second + timedelta(microseconds=step)) for step in (-1, 0, 1)] == [1, 2, 2]
    assert [chosen(f"latest~{steps}") for steps in range(3)] == [5, 3, 1]
    assert (chosen("latest~1", at=second), chosen("latest~1", hosts=["a"])) == (0, 2)
    for name, at in [("latest~3", None), ("latest~x", None), ("latest", "2024-04-30")]:
        with pytest.raises(InputError):
            chosen(name, at=at)


def test_the_time_that_json_gives_selects_its_snapshot(cli, repo, source):
    (source / "f").write_text("1")
    snapshot = repo.backup("f").snapshot
    repo.backup("f")
    assert repo.snapshot(filter=SnapshotFilter(at=snapshot.as_dict()["time"])) == snapshot


@pytest.mark.parametrize("choice", [["latest", "--at", "2024-05-02T13:00Z"], ["latest~1"]])
def test_each_command_takes_the_choice_and_names_it_apart_from_its_output(
    cli, repo, days, out, choice
):
    wanted, (name, *at) = days[3], choice
    commands = [
        ["ls", name],
        ["ls", "--json", name],
        ["snapshots", name],
        ["cat", "snapshot", name],
        ["stats", name],
        ["diff", name, days[0].id],
        ["find", "-s", name, "f"],
        ["check", name],
        ["cost", name],
        ["restore", name, "-t", out],
        ["forget", "--dry-run", name],
        ["dump", name, "/f"],
    ]
    for words in commands:
        run = cli(*words, *at)
        assert f"is snapshot {wanted.short_id} of" in run.err, words
    assert run.raw == (out / "f").read_bytes() == b"b1"
    assert cli("dump", "-q", name, "/f", *at).err == ""
    files = fsspec.filesystem("cloudrestic", repository=repo, at=at[1] if at else None)
    assert (files.cat(f"{name}/f"), files.cat("latest~1/f")) == (b"b1", b"b0" if at else b"b1")


def test_a_time_alone_does_not_allow_removing_all(repo, days):
    with pytest.raises(InputError, match="needs a filter"):
        ForgetOptions(unsafe_allow_remove_all=True, filter=SnapshotFilter(at="yesterday"))


def test_an_earlier_parent_is_of_the_same_host_and_paths(repo, days):
    assert repo.backup("f", BackupOptions(host="a", parent="latest~1")).parent == days[2]


def test_a_rollback_never_takes_another_source_for_lack_of_its_own(repo, days, bucket):
    fill(bucket, {"only": b"copy"})
    back_up(repo, bucket)
    with pytest.raises(InputError, match="there is no snapshot of s3://"):
        restore(repo, bucket, delete=True, filter=SnapshotFilter(at="yesterday"))
    with pytest.raises(InputError, match="there is no latest~1"):
        restore(repo, bucket, "latest~1", delete=True)
    assert data_of(bucket) == {"only": b"copy"}


def test_of_backups_with_one_time_the_last_made_is_latest_and_is_kept(repo, bucket):
    fill(bucket, {"a": b"1", **{f"p/{number}": b"2" for number in range(6)}})
    for number in range(6):
        last = back_up(repo, bucket, time=NOON, exclude=[f"/p/[0-{number}]"]).snapshot
        assert repo.snapshot() == restore(repo, bucket, delete=True, dry_run=True).snapshot == last
    repo.forget(ForgetOptions(keep_last=1))
    assert repo.snapshots() == [last]


def test_a_profile_can_hold_a_time_and_a_standing_limit(cli, days, tmp_path, out):
    text = '[p.restore]\nat = 2024-05-01T12:30:00Z\nmax-delete = "5%"\n'
    (file := tmp_path / "profiles.toml").write_text(text)
    cli("restore", "latest", "-t", out, "--profile-file", file, "--profile", "p")
    assert (out / "f").read_text() == "a0"
