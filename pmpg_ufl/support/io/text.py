"""Text files of numbers, however they were saved."""

import codecs
import csv
import re

import numpy as np

from ..errors import Refusal

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|[-+]?inf(inity)?", re.I)
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content[:200].count(0) > 0.4 * len(content[:200]):
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8-sig":
            raise Refusal("it is truncated, or is not text: its UTF-16 ends within a character.") from None
        # Numbers read the same in every code page.
        text = content.decode("cp1252", "replace")
    text = text.rstrip("\x1a")
    if "\0" in text:
        raise Refusal("it is damaged, or in a binary format that is not known. Export it as text.")
    if not text.isascii():
        text = text.translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x200B: None})
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without their quotes and padding."""
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"')


def to_number(cell: str) -> float:
    return float(cell.lower().replace(",", ".").replace("d", "e")) if NUMBER.fullmatch(cell) else np.nan


def numbers(text: str, kind: type = float) -> np.ndarray:
    """All the numbers of a long text in which blanks separate them."""
    if kind is float:
        text = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text) if "D" in text or "d" in text else text
    try:
        return np.fromstring(text.strip(), kind, sep=" ")
    except ValueError:
        pattern = r"[-+]?\d+" if kind is int else r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
        word = next((word for word in text.split() if not re.fullmatch(pattern, word)), text)
        raise Refusal(f"it is damaged: {word[:30]!r} is no {'whole ' * (kind is int)}number.") from None


def ragged_rows(text: str, kind: type) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its `numbers`, and for each line that has some, where they start and how many they are."""
    lengths = np.fromiter(filter(None, map(len, map(str.split, text.split("\n")))), int)
    return numbers(text, kind), np.cumsum(lengths) - lengths, lengths
