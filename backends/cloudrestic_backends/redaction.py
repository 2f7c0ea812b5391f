"""Keeping what URLs hold of passwords and tokens out of messages."""

import re


def without_secrets(text: str) -> str:
    """For any text with URLs in it. A password may hold any character, `/` and `@` too."""
    text = re.sub(r"(://[^\s:/@]*):\S*@", r"\1:***@", text)
    return re.sub(r"(://[^\s?]*)\?\S+", r"\1?***", text)
