"""Holds the HTTP, TLS and pipe code that several stores share."""
