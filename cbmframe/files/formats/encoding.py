"""Find how a file's text is encoded, and decode it."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain, repeat

from cbmframe.errors import FileError, quoted
from cbmframe.files.content import FileBytes, not_a_table
from cbmframe.files.options import spelt

_PIECE = 1 << 20  # for speed: bytes read at once
_MOST_STRETCHES = 2000  # conventional: the sample that the detector sees
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What spreadsheets write. Given every codec, the detector picks rarities for short files.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1254", "cp1253", "cp1257", "cp1255", "cp1256"),
    *("cp932", "cp949", "gb18030", "cp950", "euc_jp", "cp874", "koi8_r", "mac_roman", "cp850"),
)
# A few labels are too little for the detector, so the bytes of everyday letters narrow its choice.
_SHORTLISTS = {
    rb"(?<![A-Za-z])[\xa8\xc0-\xdf]?[\xb3\xb8\xba\xbf\xdc-\xff]+(?![A-Za-z])": (
        "cp1251",
        "cp1253",
        "cp1255",
    ),
    rb"[\x81-\x83\x88-\x98][\x40-\xfc]": ("cp932",),
    rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]": ("cp949",),
    rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]": ("gb18030",),
}
# What text from elsewhere looks like in cp1252: long runs of accents, or symbols inside words.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f\xa0]{4}|[¤¥¦¨¬¯¸ˆ˜ƒ]|[a-z][ŠŒŽŸ]|[A-Za-z][£¹³¾¿†‡‰‚][a-z]|[£¹³¾][a-zà-ÿ]{2}"
    r"|(?<![A-Za-z\x80-\uffff])[À-ÿ]{3}(?![A-Za-z])"
)
_ACCENT_IN_UTF8 = re.compile(rb"[A-Za-z]{2}\xc3|\xc3.[a-z]{2}")
_CONTROLS = re.compile(r"[\x01-\x08\x0e-\x19\x7f]")


def guess_encoding(content: FileBytes) -> str:
    """The codec that the file declares, or else the likeliest one."""
    start = content.start()
    declared = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    encoding = declared or _unmarked_utf16(start)
    text = start.decode(encoding or "latin-1", "replace")
    if len(_CONTROLS.findall(text)) > max(2, len(text) / 25) or not text.strip("\0"):
        raise not_a_table(content, "binary data")
    if encoding or _is_utf8(content):
        return encoding or "utf-8"
    return _code_page(content)


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits, separators and line ends leave a zero in every second byte."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) <= max(len(start) / 12, 3 * min(even, odd)):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _pieces(content: FileBytes) -> Iterator[bytes]:
    with content.opened() as stream:
        yield from iter(lambda: stream.read(_PIECE), b"")


def _is_utf8(content: FileBytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for piece in _pieces(content):
            if not piece.isascii() or decoder.getstate()[0]:
                decoder.decode(piece)
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def _code_page(content: FileBytes) -> str:
    stretches = _foreign_stretches(content)
    valid = [stretch for stretch in stretches if _fits(stretch, "utf-8")]
    if len(valid) > len(stretches) / 2 or any(map(_ACCENT_IN_UTF8.search, valid)):
        return "utf-8"  # with stray bytes, which decoding will name
    sample = b"\n".join(stretches)
    if _fits(sample, "cp1252") and not _NOT_WESTERN.search(sample.decode("cp1252")):
        return "cp1252"
    pages = [page for page in _shortlist(sample) if _fits(sample, page)]
    pages = pages or [page for page in _CODE_PAGES if _fits(sample, page)]
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=pages, preemptive_behaviour=False).best()
    return min(best.could_be_from_charset, key=pages.index) if best else pages[0]


def _shortlist(sample: bytes) -> tuple[str, ...]:
    for letters, pages in _SHORTLISTS.items():
        if re.sub(letters, b"", sample).isascii():
            return pages
    return ()


def _foreign_stretches(content: FileBytes) -> list[bytes]:
    """Distinct stretches of text that are not ASCII, free of the numbers around them."""
    found: dict[bytes, None] = {}
    rest = b""
    for piece in _pieces(content):
        text, rest = rest + piece, b""
        if not text.isascii():
            *stretches, rest = re.split(rb"[\r\n\t,;]", text[-2 * _PIECE :])
            found |= dict.fromkeys(stretch for stretch in stretches if not stretch.isascii())
        if len(found) >= _MOST_STRETCHES:
            break
    if not rest.isascii() and len(found) < _MOST_STRETCHES:
        found[rest] = None
    return list(found)[:_MOST_STRETCHES]


def _fits(text: bytes, encoding: str) -> bool:
    return "\ufffd" not in text.decode(encoding, "replace")


def text_chunks(content: FileBytes, encoding: str, size: int, small: int = 0) -> Iterator[str]:
    """Whole lines, about `size` characters at a time, each line ending in a plain newline.

    The first three chunks are `small`, if that is given.
    """
    sizes = chain([min(small or size, size)] * 3, repeat(size))
    with content.opened() as stream:
        reader = io.TextIOWrapper(stream, encoding, newline=None)
        try:
            chunk = (reader.read(next(sizes)) + reader.readline()).lstrip("\ufeff")
            while chunk:
                following = reader.read(size := next(sizes))
                if len(following) < size:  # a short remainder would part a footer from its table
                    chunk = (chunk + following).rstrip("\x1a")
                    yield chunk if chunk.endswith("\n") else chunk + "\n"
                    return
                yield chunk
                chunk = following + reader.readline()
        except UnicodeError:
            raise _undecodable(content, encoding) from None


def _undecodable(content: FileBytes, encoding: str) -> FileError:
    place = content.name
    with content.opened() as stream:
        try:
            for number, line in enumerate(io.TextIOWrapper(stream, encoding, "replace"), 1):
                if (at := line.find("\ufffd")) >= 0:
                    near = quoted(line[max(0, at - 20) : at + 20].strip().replace("\ufffd", "?"))
                    place = f"line {number} of {content.name}, near {near},"
                    break
        except UnicodeError:
            pass
    return FileError(
        f"The text in {place} is not valid in the encoding {encoding}. Retype it, save the file "
        f"as UTF-8, or give the right {spelt('encoding')}."
    )
