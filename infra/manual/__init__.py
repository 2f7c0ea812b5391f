"""Generates the manual's command reference and API reference from the code."""
