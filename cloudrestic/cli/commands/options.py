"""The `options` command, which lists the store options that `-o` takes."""

from cloudrestic.cli import decorators
from cloudrestic.cli.invocation import Invocation

_CONNECTIONS = {"connections": "how many transfers run at once"}
_LAYOUT = {"layout": "default or s3legacy, instead of detecting the layout"}
_PARTS = {
    "multipart-threshold": "upload files of at least this size in parts (default: 32M)",
    "part-size": "the size of each part (default: 8M)",
}
_ANONYMOUS = {"unsafe-anonymous-auth": "send requests without credentials"}
_ROLE = {
    "arn": "the IAM role to assume",
    "session-name": "the session name for the assumed role",
    "external-id": "the external ID for the assumed role",
    "policy": "an inline policy that restricts the assumed role",
    "region": "the region in which to assume the role",
    "sts-endpoint": "the STS endpoint at which to assume the role",
}

OPTIONS = {
    "azure": {
        **_PARTS,
        "access-tier": "the tier of new files: Hot, Cool or Cold, or Archive for data packs",
        "account-key": "the account's key for this location only",
        "account-name": "the storage account for this location only",
        "account-sas": "a shared access signature for this location only",
        "connection-string": "a connection string for this location only",
        "endpoint": "the URL of the account's Blob service",
        "endpoint-suffix": "the domain of another Azure cloud (default: core.windows.net)",
        "force-cli-credential": "use the login of the Azure CLI, and no other credential",
    },
    "gs": {
        **_PARTS,
        **_ANONYMOUS,
        "access-token": "an OAuth token for this location only",
        "credentials-file": "a service account's key file for this location only",
        "endpoint": "another URL for the JSON API",
        "project": "the project in which `init` creates the bucket",
        "region": "the region in which `init` creates the bucket (default: us)",
        "storage-class": "the class of data packs: NEARLINE, COLDLINE or ARCHIVE",
        "user-project": "the project to bill, for a Requester Pays bucket",
    },
    "local": {},
    "rclone": {
        "args": "rclone's arguments (default: serve restic --stdio --b2-hard-delete)",
        "program": "the command that runs rclone (default: rclone)",
    },
    "rest": {
        "username": "the user name, if the URL has none",
        "password": "the password, if the URL has none",
    },
    "s3": {
        **_PARTS,
        **_ANONYMOUS,
        **{f"assume-role-{name}": help for name, help in _ROLE.items()},
        "access-key-id": "the access key ID for this location only",
        "secret-access-key": "the secret access key for this location only",
        "session-token": "the session token for this location only",
        "bucket-lookup": "how the bucket is addressed: auto, dns or path",
        "ca-bundle": "a file of the certificates to trust for this location",
        "checksum": "the checksum that uploads carry: auto, sha256 or md5",
        "endpoint": "the URL of the service, for an s3://bucket location",
        "list-objects-v1": "use the older ListObjects call",
        "profile": "the profile to use from the AWS configuration",
        "region": "the bucket's region",
        "requester-pays": "agree to pay for the requests to a Requester Pays bucket",
        "storage-class": "the class of data packs, such as STANDARD_IA, GLACIER or DEEP_ARCHIVE",
        "data-tags": "tags for data packs, as KEY=VALUE,..., for lifecycle rules to match",
        "sse": "server-side encryption: AES256, aws:kms or aws:kms:dsse",
        "sse-customer-key": "your own key for server-side encryption (SSE-C), in base64",
        "sse-customer-key-file": "a file with that key",
        "sse-kms-key-id": "the KMS key for server-side encryption",
    },
    "sftp": {"args": "more arguments for ssh", "command": "the command to run instead of ssh"},
}


@decorators.command(example="options")
def command(cli: Invocation) -> None:
    """List the store options that -o takes."""
    options = {
        f"{scheme}.{name}": help
        for scheme, own in OPTIONS.items()
        for name, help in sorted((own | _CONNECTIONS | _LAYOUT).items())
    }
    if cli.console.json:
        cli.console.document(options)
        return
    cli.console.result("All Extended Options:")
    for name, help in options.items():
        cli.console.result(f"  {name:30}{help}")
