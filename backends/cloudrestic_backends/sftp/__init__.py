"""Implements the SFTP store over the system's ssh, whose configuration and agent apply.

Jump hosts and everything else that ssh is configured for work as they do in a shell.
"""
