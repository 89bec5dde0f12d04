"""Bytes to lines of text: the one place that knows compression, encodings and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from dqpp.errors import InputError
from dqpp.io import limits
from dqpp.validation import notices

WESTERN = "cp1252"
NOISE = "\ufffd"
"""Stands for a byte that is no text."""
_NOISY_START = 2048
_BLOCK_CHARACTERS = 1 << 16
_LONGEST_QUOTE_LINES = 8
_MARKS = {  # UTF-32 first: its mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "cp950", "gb18030"]
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_NOT_TEXT = re.compile(r"[\0-\x08\x0e-\x19]")
_UNDECODED = re.compile("[\udc80-\udcff]+")
_ESCAPED = "surrogateescape"
_PADDING = "\0\x1a"


@dataclass(frozen=True)
class Text:
    """A text that can be read any number of times.

    Attributes:
        path: The name for messages.
        code_page: For the bytes that are not valid in the Unicode ``encoding``, if its start has any.
        lines: The numbers of the lines that are read.
        first: The number of the file's first line.
    """

    path: Path
    file: IO[bytes]
    encoding: str
    code_page: str | None
    lines: range = range(1 << 62)
    first: int = 1

    def numbered(self) -> Iterator[tuple[int, str]]:
        for first, piece in self.pieces():
            yield from zip(*numbered_lines(first, piece), strict=True)

    def pieces(self) -> Iterator[tuple[int, str]]:
        """Runs of whole lines, each with the number of its first. Only the file's last line may lack its ``\\n``."""
        start, stop = self.lines.start, self.lines.stop
        for first, end, piece in self._pieces():
            if first >= stop:
                return
            if first < start or end >= stop:
                lines = io.StringIO(piece, newline="\n").readlines()
                piece = "".join(lines[max(0, start - first) : stop - first])
            if piece:
                yield max(first, start), piece

    def _pieces(self) -> Iterator[tuple[int, int, str]]:
        number, unended = self.first, ""
        for chunk in self._chunks():
            # A \r at the end may be half of a line end.
            text = (unended + chunk).rstrip("\r")
            held = "\r" * min(2, len(unended) + len(chunk) - len(text))
            text = _plain_ends(text)
            cut = text.rfind("\n") + 1
            quote = text.rfind('"', 0, cut)
            if text.count('"', 0, cut) % 2 and text.count("\n", quote) < _LONGEST_QUOTE_LINES:
                cut = text.rfind("\n", 0, quote) + 1
            text, unended = text[:cut], text[cut:] + held
            if max(len(unended), text.find("\n")) > limits.LONGEST_FILE_LINE:
                raise InputError(
                    f"{self.path}: line {number} is longer than the limit of {limits.LONGEST_FILE_LINE:,} characters. "
                    "Save one row for each sample."
                )
            if text:
                yield number, (number := number + text.count("\n")), self._mended(text)
        if text := _plain_ends(unended):  # several lines, after a quote that was never closed
            yield number, number + text.count("\n") + 1, self._mended(text)

    def _chunks(self) -> Iterator[str]:
        errors = _ESCAPED if self.encoding == "utf-8-sig" else "replace"
        decoder, size, padded = codecs.getincrementaldecoder(self.encoding)(errors), 0, False
        for raw in _bytes(self.path, self.file):
            limits.check_size(self.path, size := size + len(raw), limits.MAX_BYTES, "bytes of text")
            chunk = decoder.decode(raw)
            # A logger that loses power leaves the rest of its file filled with zeros.
            text = chunk.rstrip(_PADDING)
            if "\0" in text:
                text = re.sub(r"(?<=[^\W\d])\0(?!\0)", "", text)
            # A serial port garbles what comes before a board has started.
            if size == len(raw) and _NOT_TEXT.search(text, 0, _NOISY_START) and (noisy := _noisy_lines(text)):
                text = _NOT_TEXT.sub(NOISE, text[:noisy]) + text[noisy:]
            if "\0" in text or (padded and text) or (size == len(raw) and _CONTROL.search(text)):
                raise _not_text(self.path)
            padded |= not text or chunk.endswith("\0\0")
            yield text

    def _mended(self, text: str) -> str:
        if text.isascii():
            return text
        if self.code_page and self.code_page != WESTERN:
            text = text.encode(errors=_ESCAPED).decode(self.code_page, "replace")
        else:  # there may be a stray byte among good UTF-8
            text = _UNDECODED.sub(lambda found: found[0].encode(errors=_ESCAPED).decode(WESTERN, "replace"), text)
        return text.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "")


def open_text(path: Path, file: IO[bytes]) -> Text:
    """Find the encoding of a file that can be rewound."""
    limits.check_size(path, file.seek(0, io.SEEK_END), limits.MAX_BYTES, "bytes of text")
    start = next(_bytes(path, file), b"")
    if encoding := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return Text(path, file, encoding, None)
    if start and not start.strip(b"\0"):
        raise _not_text(path)
    # Digits and separators are ASCII, so wide encodings show by where their zeros are.
    for width, name in ((4, "utf-32"), (2, "utf-16")):
        zeros = [start[place:400:width].count(0) > 0.7 * len(start[place:400:width]) for place in range(width)]
        if sum(zeros) == width - 1 and zeros[0] != zeros[-1]:
            return Text(path, file, f"{name}-{'be' if zeros[0] else 'le'}", None)
    return Text(path, file, "utf-8-sig", _code_page(start))


def numbered_lines(first: int, text: str) -> tuple[Sequence[int], list[str]]:
    """The lines of a piece and their numbers. A quoted cell that runs over a few lines makes one of them."""
    lines = text.removesuffix("\n").split("\n")
    odd = [place for place, line in enumerate(lines) if line.count('"') % 2] if '"' in text else []
    if len(odd) < 2:
        return range(first, first + len(lines)), lines
    numbers = list(range(first, first + len(lines)))
    while len(odd) > 1:
        end, start = odd.pop(), odd[-1]
        opens = re.search(r'(^|[,;|\s])"([^"]|"")*$', lines[start])
        if opens and end - start < _LONGEST_QUOTE_LINES and re.match(r'([^"]|"")*"($|[,;|\s])', lines[end]):
            lines[start : end + 1] = [" ".join(lines[start : end + 1])]
            del numbers[start + 1 : end + 1], odd[-1]
    return numbers, lines


def _bytes(path: Path, file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    packed = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    stream, raw = gzip.GzipFile(fileobj=file, mode="rb") if packed else file, b""
    try:
        while more := stream.read1(_BLOCK_CHARACTERS - len(raw)):  # type: ignore[union-attr]
            if len(raw := raw + more) == _BLOCK_CHARACTERS:
                at = file.tell()
                yield raw
                raw = b""
                file.seek(at)  # another reading may have moved it
    except EOFError:
        notices.warn(f"{path} is a gzip file that is cut short. Its whole lines were read.")
        raw = raw[: raw.rfind(b"\n") + 1]
    except (zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is a gzip file that is damaged. Copy it again.") from None
    if raw:
        yield raw


def _noisy_lines(text: str) -> int:
    """Where the noise at a text's start ends, if it does so soon, and many lines with numbers follow."""
    *_, last = _NOT_TEXT.finditer(text, 0, _NOISY_START)
    return last.end() if len(re.findall(r"\d.*[\r\n]", text[last.end() :][:_NOISY_START])) > 10 else 0


def _plain_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _code_page(start: bytes) -> str | None:
    """Only names can differ between code pages. In Western ones, letters outside ASCII come one or two at a time."""
    lines = [line for line in start.splitlines()[:-1] if _UNDECODED.search(line.decode(errors=_ESCAPED))]
    if not lines:
        return None
    if not re.search(rb"[\x80-\xff]{3}", sample := b"\n".join(lines[:100])):
        return WESTERN
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else WESTERN


def _not_text(path: Path) -> InputError:
    return InputError(f"{path} is not a text file, nor in another format that dqpp reads. Export it as CSV, in UTF-8.")
