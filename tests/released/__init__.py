"""Tests that hold the code to what earlier releases offered and stored. See README.md."""
