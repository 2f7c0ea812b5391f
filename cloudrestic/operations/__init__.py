"""Implements the commands, with one module or package for each.

An operation takes options, reports events to its job and returns a result. The modules that are not
named after a command hold steps that several operations share.
"""
