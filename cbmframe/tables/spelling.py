"""What a piece of text may stand for, whether it lies in a file, a frame or a lazy engine.

The patterns suit Python's `re` and the engines alike.
"""

import re

NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
# A number whose spelling may be what matters: 007, 1E3, or more digits than a float holds.
CODE = r"[+-]?(0[0-9]+|[0-9]{16,}|[0-9]+[eE][0-9]+)"
# Only dates that start with the year, since no other order can be relied on.
DAY = r"[0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2}"
CLOCK = r"[T ][0-9]{2}:[0-9]{2}"

# Space of every kind, and the invisible characters that pasted text and padded exports leave.
SPACE = " \t\n\r\f\v\0\x85\xa0\u2002\u2003\u2007\u2009\u200b\u202f\u3000\ufeff"

# All in lower case. "None" is missing among measurements, but may be a real dose or treatment.
MISSING_WORDS = ("", "na", "n/a", "#n/a", "nan", "null", "none")
MISSING_MARKERS = (*MISSING_WORDS[:-1], "#na", "n.a.", "<na>", "nat", ".", "\\n")
TRUTH_WORDS = {"true": 1.0, "false": 0.0}
TOTAL = (
    r"(grand |sub-? ?)?totals?|totale|totaal|totalt|total g[ée]n[ée]ral|sum|summe|somme|suma|summa"
    r"|gesamt(ergebnis|summe)?|insgesamt|razem|итого|всего|合计|总计|合計|総計|합계"
)
