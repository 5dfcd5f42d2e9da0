"""Small random changes to text and bytes. `chance` is a `random.Random`."""

ODD_TEXT = (
    *"\0\t\n\r\x0c\x1b\x7f\x85\xa0 \"'\\#%,;:.-+*()[]{}",
    *"éßª²٣ｘ\u0301\u200b\u2028\u202e\ufeff\ud800\U0001f600",
    *("0", "-1", "1e999", "1e-999", "nan", "inf", "0x", "1_0", "9" * 20, "9" * 5000, "{0}", "%s"),
)
ODD_BYTES = (
    *(bytes([value]) for value in b"\0\1\n\r \"',\x7f\x80\xc3\xfe\xff"),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"\xff" * 4, b"\xff" * 9 + b"\1", bytes(8)),
)
_MAX_LENGTH = 1 << 16


def _edit(chance, data, words):
    """One change to a short stretch of `data`."""
    start = chance.randint(0, len(data))
    stop = min(start + chance.choice([0, 1, 1, 1, 2, 4, 16]), len(data))
    before, stretch, after = data[:start], data[start:stop], data[stop:]
    match chance.choice(["insert", "insert", "replace", "replace", "cut", "move", "repeat", "end"]):
        case "insert":
            return before + chance.choice(words) + stretch + after
        case "replace":
            return before + chance.choice(words) + after
        case "cut":
            return before + after
        case "move":
            rest = before + after
            place = chance.randint(0, len(rest))
            return rest[:place] + stretch + rest[place:]
        case "repeat":
            return before + stretch * chance.choice([2, 2, 3, 30, 300, 3000]) + after
    return before


def _edited(chance, data, odd, words):
    limit = len(data) + _MAX_LENGTH
    for _ in range(chance.choice([1, 1, 1, 2, 3, 6])):
        data = _edit(chance, data, words if words and chance.random() < 0.7 else odd)[:limit]
    return data


def mutate_text(chance, text, words=()):
    """`text` after a few edits, which bring in odd characters and the format's own `words`.

    It may hold a lone surrogate, so encode it with errors="surrogatepass".
    """
    return _edited(chance, text, ODD_TEXT, words)


def mutate_bytes(chance, data, words=()):
    """`data` with one bit flipped, or after a few edits as in `mutate_text`."""
    if data and chance.random() < 0.3:
        changed = bytearray(data)
        changed[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
        return bytes(changed)
    return _edited(chance, data, ODD_BYTES, words)
