"""A tariff as a file or as SQL, and back.

Start at `files`, which chooses the reader or writer. Every reader makes a draft, and `drafts`
checks it and turns it into a plan.
"""
