"""Studies that owners approve: the file, its account in words, and the checks on the owner's rows.

`study` is what `client.propose` writes. `approving` reads it at the owner, with `account` for the
words and `small_cells` for the checks, and leaves what `source.approvals` enforces.
"""
