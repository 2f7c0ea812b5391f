"""Adapts click to restic's command-line syntax, such as `--flag=false`."""

import re
from collections.abc import Iterator, Sequence

import click

SWITCHED_OFF = "cloudrestic.switched_off"
"""The key, in a context's `meta`, of the flags that were given as `--flag=false`."""

_TRUTH = {"1": True, "t": True, "true": True, "0": False, "f": False, "false": False}


class Command(click.Command):
    """A command that takes `--flag=false` and `--verbose=2`, and lists global flags separately."""

    shared: Sequence[click.Option] = ()

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = [param for param in self.params if isinstance(param, click.Option)]
        respelled: list[tuple[click.Option | None, str]] = []
        for word, is_flag in _words(args, options):
            name, equals, value = word.partition("=")
            option = next((o for o in options if name in o.opts), None) if is_flag else None
            if option and equals:
                if option.is_flag or option.count:  # The last value counts.
                    respelled = [pair for pair in respelled if pair[0] is not option]
                parts = _respell(option, name, value, ctx)
                respelled += [(option, part) for part in parts]
                if not parts:
                    ctx.meta.setdefault(SWITCHED_OFF, set()).add(option.name)
            else:
                respelled.append((option, word))
        return super().parse_args(ctx, [word for _, word in respelled])

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, shared in (("Options", False), ("Global options", True)):
            options = (p for p in self.get_params(ctx) if isinstance(p, click.Option))
            params = (p for p in options if (p in self.shared) == shared)
            with formatter.section(title):
                formatter.write_dl([row for p in params if (row := p.get_help_record(ctx))])


def take_command(
    arguments: Sequence[str], global_options: Sequence[click.Option]
) -> tuple[str | None, list[str]]:
    """Return the command's name and the other arguments. Flags may come before the name."""
    for position, (word, kind) in enumerate(
        _words(arguments, global_options, unknown_take_values=True)
    ):
        if kind is False:
            return word, [*arguments[:position], *arguments[position + 1 :]]
    return None, list(arguments)


def _words(
    arguments: Sequence[str], options: Sequence[click.Option], *, unknown_take_values: bool = False
) -> Iterator[tuple[str, bool | None]]:
    """Yield each word with True for a flag, False for an argument or None for a flag's value."""
    takes_value = {name: not (o.is_flag or o.count) for o in options for name in o.opts}
    takes_value |= {"-h": False, "--help": False, "--version": False}

    def awaits_value(word: str) -> bool:
        if word.startswith("--"):
            return "=" not in word and takes_value.get(word, unknown_take_values)
        letters = [takes_value.get(f"-{letter}", unknown_take_values) for letter in word[1:]]
        return "=" not in word and letters[-1] and not any(letters[:-1])

    words = iter(arguments)
    for word in words:
        if word == "--":
            yield word, None
            yield from ((rest, False) for rest in words)
        elif word.startswith("-") and word != "-":
            yield word, True
            if awaits_value(word) and (value := next(words, None)) is not None:
                yield value, None
        else:
            yield word, False


def _respell(option: click.Option, name: str, value: str, ctx: click.Context) -> list[str]:
    if option.count and re.fullmatch("[0-9]{1,2}", value):
        return [name] * int(value)
    if option.is_flag and value.lower() in _TRUTH:
        return [name] if _TRUTH[value.lower()] else []
    if option.count or option.is_flag:
        raise click.UsageError(f"{name} cannot be {value!r}", ctx)
    return [name, value]  # For `-r=path`, where click would keep the `=`.
