"""OMOP's MEASUREMENT table: its columns, and the concepts for operators and common units."""

# Where a part has two columns, the second stands in for a blank.
COLUMNS = {
    "patient": ["person_id"],
    "code": ["measurement_concept_id"],
    "value": ["value_as_number"],
    "time": ["measurement_datetime", "measurement_date"],
    "unit": ["unit_source_value"],
    "operator": ["operator_concept_id"],
    "unit_concept": ["unit_concept_id"],
    "level": ["value_as_concept_id"],
}
OPERATORS = {"4171756": "<", "4171754": "<=", "4172704": ">", "4171755": ">="}
_UNITS = {
    "kg": 9529, "g": 8504, "mg": 8576, "pg": 8564, "lb": 8739, "oz": 9373,
    "m": 9546, "cm": 8582, "mm": 8588, "in": 9330, "kg/m2": 9531,
    "L": 8519, "mL": 8587, "fL": 8583, "L/min": 8698, "mL/min": 8795, "mL/min/1.73m2": 720870,
    "°C": 586323, "°F": 9289, "mmHg": 8876, "%": 8554, "/min": 8541, "mm/h": 8752,
    "ms": 9593, "s": 8555, "min": 8550, "h": 8505, "d": 8512, "wk": 8511, "months": 9580, "years": 9448,
    "g/L": 8636, "g/dL": 8713, "mg/L": 8751, "mg/dL": 8840, "ug/L": 8748, "ug/dL": 8837, "ug/mL": 8859,
    "ng/L": 8725, "ng/dL": 8817, "ng/mL": 8842, "pg/mL": 8845,
    "mmol/L": 8753, "umol/L": 8749, "nmol/L": 8736, "pmol/L": 8729, "mEq/L": 9557,
    "U/L": 8645, "U/mL": 8763, "IU/L": 8923, "IU/mL": 8985, "mIU/L": 9040, "mIU/mL": 9550, "uIU/mL": 9093,
    "/uL": 8647, "cells/uL": 8784, "/mm3": 8785, "10*3/uL": 8848, "10*4/uL": 32706, "10*6/uL": 8815,
    "10*9/L": 9444, "10*12/L": 8734,
}  # fmt: skip
UNITS = {str(concept): unit for unit, concept in _UNITS.items()}
