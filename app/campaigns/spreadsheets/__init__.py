"""Ads and their campaigns as a spreadsheet: the import and the export.

An import goes from `csv_source` or `workbooks`, through `columns` and `reading`, to rows of text.
`plan` turns those into versions, with `cells` and `keyword_rows`. `importing` stores them, and
reports them through `changes` and `warnings`.
"""
