"""Deletes the data that no snapshot needs, and repacks the packs that are partly used."""
