"""What restic has and we do not, on purpose. Each says so, and none is ignored."""

_SECOND_REPOSITORY = "name the destination with -r, and the source with --from-repo and its kin"

FLAGS = {
    **dict.fromkeys(
        ("--repo2", "--repository-file2", "--password-file2", "--password-command2", "--key-hint2"),
        _SECOND_REPOSITORY,
    ),
    "--check-unused": "`prune --dry-run` tells how much is unused",
    "--use-fs-snapshot": "it is for Windows; make a snapshot in --run-before, and use --as-path",
    "--exclude-cloud-files": "it is for Windows and macOS",
    "--powershell-completion": "there is completion for bash, zsh and fish",
}
COMMANDS = {
    "self-update": "upgrade it as it was installed, for instance with pip",
    "debug": "`cat` and `list` show the repository's files",
}
