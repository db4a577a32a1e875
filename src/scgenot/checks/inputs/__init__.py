"""Checks of the user's input. Each is a function from an `Input` to a `Finding`, and is listed in `table.CHECKS`."""
