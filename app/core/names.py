"""What an id, a name and a currency code may look like."""

import re

from clearslot.wire.fields import CURRENCY_PATTERN, ID_PATTERN

is_id = re.compile(ID_PATTERN).fullmatch
is_currency = re.compile(CURRENCY_PATTERN).fullmatch
has_control = re.compile("[\x00-\x1f\x7f-\x9f]").search

ID_RULE = "An id is up to 128 letters, digits and ._:- and starts with a letter or digit."
CURRENCY_RULE = 'Expected a three-letter ISO 4217 code, such as "USD".'
