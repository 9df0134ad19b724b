"""Answers "is the bill right?".

`snapshot` cuts a database into parts, as `app.archives` does for an archive. `checks` audits each
part, by `replays`, `sealed_log`, `eligibility`, `ledger` and `statements`, and then that the parts
follow each other.
"""
