"""The mechanisms and constants of design and estimation."""

MECHANISMS = {}  # by name: the changes that switch it off, and the cases that use it
CONSTANTS = {}  # by `file.NAME`: the cases that use it
