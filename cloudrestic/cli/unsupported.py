"""Lists the flags and commands of restic that cloudrestic refuses, each with advice."""

FLAGS = {
    "--use-fs-snapshot": "it is for Windows; take a snapshot in --run-before, and use --as-path",
    "--exclude-cloud-files": "it is for Windows and macOS",
    "--powershell-completion": "there is completion for bash, zsh and fish",
}
COMMANDS = {
    "self-update": "upgrade it as it was installed, for instance with pip",
    "debug": "`cloudrestic cat` and `cloudrestic list` show the repository's files",
}
