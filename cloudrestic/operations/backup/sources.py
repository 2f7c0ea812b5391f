"""From the options of a backup to its source."""

import os
from collections.abc import Sequence

from cloudrestic.files.disk_source import DiskSource
from cloudrestic.files.exclusions import Exclusions, Marker
from cloudrestic.files.patterns import PathFilter
from cloudrestic.operations.backup.options import BackupOptions
from cloudrestic.repository.cache import TAG_NAME, TAG_SIGNATURE
from cloudrestic.repository.repository import Repository


def local_files(repo: Repository, paths: Sequence[bytes], options: BackupOptions) -> DiskSource:
    markers = [Marker.parse(spec) for spec in options.exclude_if_present]
    if options.exclude_caches:
        markers.append(Marker(TAG_NAME.encode(), TAG_SIGNATURE))
    cache = repo.storage.cache
    exclusions = Exclusions(
        patterns=PathFilter([*options.exclude, *options.exclude_unrecorded], options.iexclude),
        folders={os.fsencode(os.path.normpath(cache.base))} if cache else (),
        markers=markers,
        larger_than=options.exclude_larger_than,
        one_file_system=options.one_file_system,
    )
    return DiskSource(
        paths,
        exclusions,
        repo.job,
        with_atime=options.with_atime,
        report_items=options.report_items,
    )
