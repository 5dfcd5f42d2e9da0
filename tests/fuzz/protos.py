"""Random changes to protobuf messages. They follow the descriptors, so they reach every field."""

import math

from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.message import DecodeError, Message

from tests.fuzz.mutators import mutate_bytes, mutate_text

_RANGES = {
    Field.CPPTYPE_INT32: (-(2**31), 2**31 - 1),
    Field.CPPTYPE_ENUM: (-(2**31), 2**31 - 1),
    Field.CPPTYPE_INT64: (-(2**63), 2**63 - 1),
    Field.CPPTYPE_UINT32: (0, 2**32 - 1),
    Field.CPPTYPE_UINT64: (0, 2**64 - 1),
}
# Limits of the package, and the orders and polynomials of fields of each kind.
_NUMBERS = (24, 33, 256, 0x11B, 243, 250, 2048, 4096, 65521, 4194301, 2**61 - 1, 2**62, 3**39)
_WORDS = ("*", "../", "i", "->", ",", "integer", "float32", "complex64", "CSA", "GCSA", "p+", "f")


def _is_map(field):
    return field.message_type is not None and field.message_type.GetOptions().map_entry


def values_of(message, field):
    """What a field holds, as a list."""
    value = getattr(message, field.name)
    if _is_map(field):
        return [value[key] for key in sorted(value)]
    return list(value) if field.is_repeated else [value]


def walk(message):
    """`message` and every message within it."""
    yield message
    for field, _ in message.ListFields():
        for value in values_of(message, field):
            if isinstance(value, Message):
                yield from walk(value)


def _scalar(chance, field, old):
    if field.cpp_type == Field.CPPTYPE_BOOL:
        return not old
    if field.type == Field.TYPE_BYTES:
        return mutate_bytes(chance, old)
    if field.type == Field.TYPE_STRING:
        text = mutate_text(chance, old, _WORDS) if chance.random() < 0.8 else chance.choice(_WORDS)
        return text.encode(errors="replace").decode()
    if field.cpp_type not in _RANGES:
        return chance.choice([0.0, -1.0, 1e-300, 1e-6, 1.0, 1e300, math.inf, math.nan])
    lowest, highest = _RANGES[field.cpp_type]
    power = 2 ** chance.randint(1, highest.bit_length()) - chance.randint(0, 1)
    near = [0, 1, 2, old - 1, old + 1, old * 2, -old, chance.randint(-13, 13)]
    far = [lowest, highest, power, power, -power, chance.choice(_NUMBERS)]
    return min(max(chance.choice(near + far), lowest), highest)


def _change_map(chance, field, entries):
    key_field, value_field = field.message_type.fields
    old = chance.choice(sorted(entries) or [key_field.default_value])
    new = _scalar(chance, key_field, old)
    if value_field.message_type:
        entries[new].CopyFrom(entries[old])
    else:
        entries[new] = _scalar(chance, value_field, entries[old])
    if chance.random() < 0.5:
        del entries[old]


def _change_list(chance, field, items):
    action = chance.choice(["change", "change", "change", "add", "drop", "repeat", "reverse"])
    if not items or action == "add":
        if field.message_type:
            _change(chance, items.add())
        else:
            items.append(_scalar(chance, field, _zero(field)))
        return
    index = chance.randrange(len(items))
    if action == "change" and not field.message_type:
        items[index] = _scalar(chance, field, items[index])
    elif action == "repeat" and len(items) < 100:
        items.extend([items[index]] * chance.choice([1, 1, 2, 22, 31, 70, 1000]))
    elif action == "reverse":
        items.reverse()
    else:
        del items[index]


def _zero(field):
    return {Field.TYPE_STRING: "", Field.TYPE_BYTES: b""}.get(field.type, 0)


def _change_field(chance, message, field):
    value = getattr(message, field.name)
    if chance.random() < 0.08:
        message.ClearField(field.name)
    elif _is_map(field):
        _change_map(chance, field, value)
    elif field.is_repeated:
        _change_list(chance, field, value)
    elif field.message_type:
        value.SetInParent()
        _change(chance, value)
    else:
        setattr(message, field.name, _scalar(chance, field, value))


def _fields(message):
    """Services dial addresses, so those are never changed."""
    return [field for field in message.DESCRIPTOR.fields if "address" not in field.name]


def _change(chance, message):
    if fields := _fields(message):
        _change_field(chance, message, chance.choice(fields))


def _change_anywhere(chance, message):
    """Every kind of field is as likely, however often it occurs."""
    holders = {}
    for part in walk(message):
        for field in _fields(part):
            holders.setdefault(field, []).append(part)
    if holders:
        field = chance.choice(list(holders))
        _change_field(chance, chance.choice(holders[field]), field)


def _change_a_size(chance, message):
    """Change one number in every list that has it, so that shapes still agree with each other."""
    places = [
        (field, items, index)
        for part in walk(message)
        for field, items in part.ListFields()
        if field.is_repeated and field.cpp_type == Field.CPPTYPE_UINT64
        for index in range(len(items))
    ]
    if not places:
        return _change_anywhere(chance, message)
    field, items, index = chance.choice(places)
    old = items[index]
    new = chance.choice([0, 2**39, 2**63, _scalar(chance, field, old), _scalar(chance, field, old)])
    for _, items, index in places:
        if items[index] == old:
            items[index] = new


def mutate_fields(chance, message):
    """A copy with a few fields changed, set or cleared."""
    changed = type(message)()
    changed.CopyFrom(message)
    change = _change_a_size if chance.random() < 0.25 else _change_anywhere
    for _ in range(chance.choice([1, 1, 1, 2, 2, 3])):
        change(chance, changed)
    if change is _change_a_size and chance.random() < 0.3:
        _change_anywhere(chance, changed)
    return changed


def mutate_message(chance, message):
    """As `mutate_fields`, or by changing its bytes. That can change an address: never send it."""
    if chance.random() < 0.15:
        try:
            data = mutate_bytes(chance, message.SerializeToString(deterministic=True))
            return type(message).FromString(data)
        except DecodeError:
            pass
    return mutate_fields(chance, message)
