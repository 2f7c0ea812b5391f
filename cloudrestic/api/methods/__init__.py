"""The methods of `Repository`, grouped by what they are for.

The large operations are imported when they are first called, to keep start-up short.
"""
