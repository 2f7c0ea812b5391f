"""Removes passwords and tokens from the URLs in messages."""

import re


def without_secrets(text: str) -> str:
    """Mask the password and query of each URL in `text`. A password may contain `/` and `@`."""
    text = re.sub(r"(://[^\s:/@]*):\S*@", r"\1:***@", text)
    return re.sub(r"(://[^\s?]*)\?\S+", r"\1?***", text)
