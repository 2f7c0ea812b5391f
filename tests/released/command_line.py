"""Describe the commands and their flags, and find the changes that would break a script."""

import json
from contextlib import suppress

import click

GLOBAL = "(every command)"

_PROFILE_ALIASES = {"repo": "repository", "option": "options", "from-option": "from-options"}
_NOT_EMPTY = {"pack-size": 0, "limit-upload": 0, "limit-download": 0, "metrics-file": "metrics"}
_NOT_IN_PROFILES = ("profile", "profile-file")


def click_tree():
    """Return the top click group. THIS IS THE ONLY USE OF A PRIVATE MODULE BY THE TESTS."""
    from cloudrestic.cli import main

    return main.overview()


def describe():
    """Describe each command in full. Flags go by their spelling and arguments by their position."""
    return dict(_commands("", click_tree()))


def without_repeats(described):
    """Drop from each command what it shares with all, and from each flag its other spellings."""
    return {
        command: {
            key: value
            for key, value in parameters.items()
            if key == max(value.get("spellings", [key]), key=len)
            and (command == GLOBAL or described[GLOBAL].get(key) != value)
        }
        for command, parameters in described.items()
    }


def _commands(name, command):
    context = click.Context(command)
    found = {}
    for parameter in command.params:
        if isinstance(parameter, click.Option):
            flag = _flag(parameter, context)
            found |= dict.fromkeys(flag["spellings"], flag)
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    for position, argument in enumerate(arguments, 1):
        found[f"argument {position}"] = {"count": argument.nargs} | _values(argument, context)
    yield name or GLOBAL, found
    for word in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from _commands(f"{name} {word}".strip(), command.get_command(context, word))


def _flag(option, context):
    kind = "counter" if option.count else "switch" if option.is_flag else "value"
    variables = [option.envvar] if isinstance(option.envvar, str) else list(option.envvar or ())
    details = {"repeats": option.multiple, "hidden": option.hidden, "variables": variables}
    found = {"spellings": sorted([*option.opts, *option.secondary_opts]), "kind": kind}
    return found | {key: v for key, v in details.items() if v} | _values(option, context)


def _values(parameter, context):
    found = {
        "required": parameter.required,
        "default": _default(parameter, context),
        "choices": list(getattr(parameter.type, "choices", ())),
        "ignores_case": not getattr(parameter.type, "case_sensitive", True),
    }
    return {key: value for key, value in found.items() if value}


def _default(parameter, context):
    """List the ways to write the default, such as "5m" and 300. An empty default has none."""
    declared = parameter.get_default(context)
    if not isinstance(declared, str | int | float | tuple | list) or declared in ("", "0"):
        return []
    forms = [declared]
    with suppress(click.UsageError):
        forms.append(parameter.process_value(context, declared))
    plain = [form for form in forms if form and isinstance(form, str | int | float | tuple | list)]
    forms = json.loads(json.dumps(plain))
    return [form for position, form in enumerate(forms) if form not in forms[:position]]


def breaking_changes(released, today):
    """Return one line for each change. Additions are none."""
    changes = [f"the command {command} is gone" for command in released if command not in today]
    for command in (command for command in released if command in today):
        wanted, found = released[GLOBAL] | released[command], today[command]
        for key, old in wanted.items():
            for name in old.get("spellings", [key]):
                if name not in found or not _is_compatible(old, found[name]):
                    changes.append(f"{command} {name}: was {old}, is {found.get(name)}")
        known = {name for key, old in wanted.items() for name in old.get("spellings", [key])}
        changes += [
            f"{command} {key} is new and required"
            for key, new in found.items()
            if new.get("required") and known.isdisjoint(new.get("spellings", [key]))
        ]
    return changes


def _is_compatible(old, new):
    """Choices and variables may be checked outside click, so they count only if it has some."""
    old_default, new_default = old.get("default", []), new.get("default", [])
    return (
        all(old.get(key) == new.get(key) for key in ("kind", "repeats"))
        and new.get("count") in (old.get("count"), -1)
        and set(old.get("spellings", ())) <= set(new.get("spellings", ()))
        and (old.get("required") or not new.get("required"))
        and (old_default == new_default or any(form in new_default for form in old_default))
        and all(set(old.get(k, ())) <= set(new[k]) for k in ("choices", "variables") if k in new)
        and (new.get("ignores_case") or not (old.get("ignores_case") and "choices" in new))
    )


def profile_keys(released):
    """Return the keys of each table of a profile, each with a value that changes nothing."""
    tables = {}
    for command, parameters in released.items():
        table = tables.setdefault(command if command == GLOBAL else command.split()[0], {})
        for flag in parameters.values():
            idle = {"switch": False, "counter": 0}.get(flag.get("kind"))
            if idle is None:
                idle = [] if flag.get("repeats") else flag.get("default", [""])[0]
            keys = [name[2:] for name in flag.get("spellings", ()) if name.startswith("--")]
            keys += [_PROFILE_ALIASES[key] for key in keys if key in _PROFILE_ALIASES]
            table |= {key: _NOT_EMPTY.get(key, idle) for key in keys if key not in _NOT_IN_PROFILES}
    tables["backup"]["sources"] = []
    del tables["options"]  # In a profile, this name stands for the store options.
    return tables
