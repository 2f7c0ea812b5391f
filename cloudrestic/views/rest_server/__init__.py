"""restic's REST protocol in front of any store. It knows no repository password."""
