site_name: cloudrestic
site_description: Backups for object storage, byte-compatible with restic
site_dir: build/site
use_directory_urls: false # The site then also works without a web server.

theme:
  name: readthedocs
  highlightjs: false # It would be loaded from another host.
extra_css: [site.css]

markdown_extensions:
  - toc:
      permalink: true

# `--strict` turns these warnings into errors.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Guides:
      - guides/backup.md
      - guides/reading.md
      - guides/maintenance.md
      - guides/automation.md
      - guides/library.md
      - guides/buckets.md
      - guides/large-buckets.md
      - guides/attributes.md
      - guides/rollback.md
      - guides/resuming.md
      - guides/deploy.md
      - guides/moving.md
      - guides/cold-storage.md
      - guides/protection.md
      - guides/cost.md
      - guides/locking.md
      - guides/serve.md
      - guides/vault.md
  - Reference:
      - reference/command-line.md
      - reference/commands.md
      - reference/api.md
      - reference/backends-api.md
      - Stores:
          - reference/stores/README.md
          - reference/stores/local.md
          - reference/stores/s3.md
          - reference/stores/gcs.md
          - reference/stores/azure.md
          - reference/stores/sftp.md
          - reference/stores/rest.md
          - reference/stores/rclone.md
          - reference/stores/fsspec.md
      - reference/serverless.md
      - reference/compatibility.md
      - reference/platforms.md
      - reference/performance.md
      - reference/limits.md
      - reference/glossary.md
  - Internals:
      - internals/architecture.md
      - internals/locking.md
      - internals/resuming.md
      - internals/stored-formats.md
      - internals/benchmarks.md
