"""Serves any store over restic's REST protocol. The server needs no repository password."""
