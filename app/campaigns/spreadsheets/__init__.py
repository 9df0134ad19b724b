"""Ads and their campaigns as a spreadsheet: the import and the export."""
