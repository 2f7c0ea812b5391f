"""Counts the attributes that restored objects did not get back, and tells the user about them."""

from cloudrestic.format.snapshot import Mark, Snapshot
from cloudrestic.operations.restore.bucket.differences import still_lost
from cloudrestic.operations.restore.bucket.objects import Object
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.text import plural
from cloudrestic_backends import attributes as names
from cloudrestic_backends.bucket import Item

_BUCKETS = ("s3://", "gs://", "azure://")
_UNSEEN = (names.TAGS, *names.ACCESS)
_ADVICE = {
    names.CLASS: (
        "with_archive_class",
        "if theirs was an archive class, that is written only with",
    ),
    names.ACL: ("with_acl", "an ACL is set only with"),
    names.RETENTION: ("with_retention", "a retention is set only with"),
    names.HOLDS: ("with_retention", "a hold is set only with"),
}


def losses_of(object: Object, found: Item) -> set[str]:
    """Return the attributes that an object lacks which was not written."""
    if not object.wanted.lost:
        return set()
    # What was not looked at is taken to be as it was, unless the object was written since.
    assumed = object.wanted.recorded if object.is_original(found) else {}
    if found.attributes is not None:
        assumed = {**names.only(assumed, _UNSEEN), **found.attributes}
    return still_lost(object.wanted, assumed)


def report_losses(
    counts: RestoreCounts, snapshot: Snapshot, options: RestoreOptions, job: Job
) -> None:
    tense = "would not get" if options.dry_run else "did not get"
    for name, count in sorted(counts.not_kept.items()):
        message = f"{plural(count, 'object')} {tense} back the attribute {name}"
        option, advice = _ADVICE.get(name, ("", ""))
        if name == names.ENCRYPTION:
            message += "; the target's own encryption may be weaker, or none"
        elif name == names.TAGS:
            message += "; the target does not take them, or the backup could not read them"
        elif option and not getattr(options, option):
            message += f"; {advice} `{option}`"
        job.warn(message)
    if counts.undescribed and snapshot.paths[:1] and snapshot.paths[0].startswith(_BUCKETS):
        tell = job.warn if "updated" in counts.undescribed else job.info
        tell(
            "the snapshot does not record the class, tags and encryption of some objects, so they"
            " get the bucket's defaults, or the key of the object that they replace"
        )
    if options.with_acl and not Mark.WITH_ACL.is_on(snapshot):
        job.warn("the snapshot may have no ACLs: they are saved only by a backup with `with_acl`")
