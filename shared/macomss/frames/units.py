"""Conversions between the units in which hospitals record the same thing."""

import unicodedata

_MASS = {"kg": 1e3, "g": 1.0, "mg": 1e-3, "ug": 1e-6, "mcg": 1e-6, "ng": 1e-9, "pg": 1e-12}
_AMOUNT = {"mol": 1.0, "mmol": 1e-3, "umol": 1e-6, "nmol": 1e-9, "pmol": 1e-12}
_VOLUME = {"l": 1.0, "dl": 0.1, "ml": 1e-3, "ul": 1e-6}
_POUND = 453.59237
_SIZES: dict[str, dict[str, float]] = {
    "mass": {**_MASS, "lb": _POUND, "lbs": _POUND, "[lb_av]": _POUND, "oz": _POUND / 16},
    "volume": _VOLUME,
    "length": {
        "m": 1.0,
        "cm": 0.01,
        "mm": 1e-3,
        "in": 0.0254,
        "inch": 0.0254,
        "[in_i]": 0.0254,
        "ft": 0.3048,
    },
    "pressure": {"kpa": 1.0, "mmhg": 0.133322387415, "mm[hg]": 0.133322387415, "cmh2o": 0.0980665},
    "time": {"s": 1 / 3600, "min": 1 / 60, "h": 1.0, "hours": 1.0, "d": 24.0, "days": 24.0, "weeks": 168.0},
    "age": {"months": 1.0, "years": 12.0},
    "share": {"%": 0.01, "percent": 0.01, "fraction": 1.0},
    "mass/volume": {f"{a}/{b}": x / y for a, x in _MASS.items() for b, y in _VOLUME.items()},
    "amount/volume": {f"{a}/{b}": x / y for a, x in _AMOUNT.items() for b, y in _VOLUME.items()},
}
# unit → (dimension, size, zero), where the base unit's value is value × size + zero
_UNITS = {
    **{unit: (kind, size, 0.0) for kind, sizes in _SIZES.items() for unit, size in sizes.items()},
    **dict.fromkeys(["°c", "c", "degc", "cel", "celsius"], ("temperature", 1.0, 0.0)),
    **dict.fromkeys(["°f", "f", "degf", "[degf]", "fahrenheit"], ("temperature", 5 / 9, -160 / 9)),
    **dict.fromkeys(["k", "kelvin"], ("temperature", 1.0, -273.15)),
}


def unit_key(unit: str) -> str:
    return "".join(unicodedata.normalize("NFKC", unit.replace("º", "°")).casefold().replace("μ", "u").split())


def conversion(source: str, target: str) -> tuple[float, float] | None:
    """The scale and offset that take a value from one unit to the other, if the units alone settle them."""
    if unit_key(source) == unit_key(target):
        return 1.0, 0.0
    old, new = _UNITS.get(unit_key(source)), _UNITS.get(unit_key(target))
    if old is None or new is None or old[0] != new[0]:
        return None
    return old[1] / new[1], (old[2] - new[2]) / new[1]
