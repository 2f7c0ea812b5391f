"""The version of cloudrestic."""

VERSION = "0.2.0"
