"""Tries a location as cloudrestic will use it: with the conformance suite and a full cycle."""
