"""Generates shell completion and man pages from the commands' help texts."""

import inspect
import re
import shlex
from collections.abc import Iterator, Mapping

import click

from cloudrestic.version import VERSION

Commands = Mapping[str, click.Command]
"""The commands, by the words that follow `cloudrestic`, such as `key add`."""


def bash(commands: Commands) -> str:
    """Return a script that completes commands and flags. Other words complete as file names."""
    cases = "".join(
        f"        {shlex.quote(name)}) words={shlex.quote(' '.join(_below(commands, name)))}"
        f" flags={shlex.quote(' '.join(f for o in _options(command) for f in o.opts))} ;;\n"
        for name, command in commands.items()
    )
    known = "|".join(shlex.quote(name) for name in commands if name)
    return f"""_cloudrestic() {{
    local command='' word words flags current=${{COMP_WORDS[COMP_CWORD]}} i
    for ((i = 1; i < COMP_CWORD; i++)); do
        case ${{COMP_WORDS[i-1]}} in {_with_values(commands[""])}) continue ;; esac
        word="${{command:+$command }}${{COMP_WORDS[i]}}"
        case $word in {known}) command=$word ;; esac
    done
    case $command in
{cases}    esac
    case $current in -*) words=$flags ;; esac
    case ${{COMP_WORDS[COMP_CWORD-1]}} in {_with_values(commands[""])}) words='' ;; esac
    COMPREPLY=($(compgen -W "$words" -- "$current"))
}}
complete -o default -F _cloudrestic cloudrestic
"""


def zsh(commands: Commands) -> str:
    setup = "(( $+functions[compdef] )) || { autoload -U compinit && compinit }"
    return f"{setup}\nautoload -U +X bashcompinit && bashcompinit\n{bash(commands)}"


def fish(commands: Commands) -> str:
    lines = []
    for name, command in commands.items():
        seen = "; and ".join(f"__fish_seen_subcommand_from {word}" for word in name.split())
        start = (
            f"complete -c cloudrestic -n {shlex.quote(seen)}" if name else "complete -c cloudrestic"
        )
        none_yet = "not __fish_seen_subcommand_from " + " ".join(_below(commands, name))
        for word in _below(commands, name):
            help = commands[f"{name} {word}".strip()].get_short_help_str(80)
            lines.append(f"{start} -n {shlex.quote(none_yet)} -f -a {word} -d {shlex.quote(help)}")
        for option in _options(command):
            if not name or option not in commands[""].params:
                names = " ".join(
                    f"-l {f[2:]}" if f[1] == "-" else f"-s {f[1]}" for f in option.opts
                )
                value = " -r" * _takes_value(option)
                lines.append(f"{start} {names}{value} -d {shlex.quote(option.help or '')}")
    return "\n".join(lines) + "\n"


def man_pages(commands: Commands) -> Iterator[tuple[str, str]]:
    """Yield the file name and the roff source of each page."""
    for name, command in commands.items():
        title = "-".join(["cloudrestic", *name.split()])
        context = click.Context(
            command, info_name=f"cloudrestic {name}".strip(), help_option_names=["-h", "--help"]
        )
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        lines = [f'.TH {title.upper()} 1 "" "cloudrestic {VERSION}"', ".SH NAME"]
        lines += [
            _roff(f"{title} - {command.get_short_help_str(200)}"),
            ".SH SYNOPSIS",
            _roff(usage),
        ]
        lines += [
            ".SH DESCRIPTION",
            _roff(inspect.cleandoc(command.help or "")).replace("\n\n", "\n.PP\n"),
        ]
        lines.append(".SH OPTIONS")
        for flags, help in filter(None, (o.get_help_record(context) for o in _options(command))):
            lines += [".TP", f"\\fB{_roff(flags)}\\fR", _roff(help)]
        example = (command.epilog or "").rpartition("Example:")[2].strip()
        related = [f"{title}-{word}" for word in _below(commands, name)] or ["cloudrestic"]
        lines += [".SH EXAMPLE", _roff(example), ".SH SEE ALSO"]
        lines.append(_roff(", ".join(f"{page}(1)" for page in related)))
        yield f"{title}.1", "\n".join(lines) + "\n"


def _options(command: click.Command) -> list[click.Option]:
    return [p for p in command.params if isinstance(p, click.Option) and not p.hidden]


def _takes_value(option: click.Option) -> bool:
    return not (option.is_flag or option.count)


def _with_values(command: click.Command) -> str:
    return "|".join(flag for o in _options(command) if _takes_value(o) for flag in o.opts)


def _below(commands: Commands, name: str) -> list[str]:
    return [
        each.rpartition(" ")[2] for each in commands if each and each.rpartition(" ")[0] == name
    ]


def _roff(text: str) -> str:
    return re.sub(r"(?m)^(?=[.'])", r"\\&", text.replace("\\", r"\e").replace("-", r"\-"))
