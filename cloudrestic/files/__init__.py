"""Reads the files and objects that a backup saves, and writes those that a restore brings back."""
