"""Turns environment variables, profiles and secrets into settings. It does not use click."""
