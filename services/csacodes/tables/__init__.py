"""Lazy tables, their summaries and their models. No I/O.

A `table` and its `column`s collect row steps, whose types `typed` checks. A summary or a model is a
`result`: a generator that asks for sums over the rows, pass by pass. `schedule` turns each pass
into a job. The libraries of the extra `tables` are imported late, through `extra`.
"""
