"""Certificates as JSON text, and their check.

The text is a table of records, each of one of the `TYPES` and with exactly the fields of that type.
A record refers only to records before it, and the last one is the claim. The reader builds nothing
but numbers, text, tuples, arrays and those types, so nothing in the text is ever run.
"""

import json
import math
import re
from dataclasses import fields, is_dataclass
from fractions import Fraction
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
from flint import fmpq, fmpz

from control_sg.proof.arithmetic.floats import ComplexArray, FloatArray, IntArray
from control_sg.proof.arithmetic.rational import RationalArray, as_fractions
from control_sg.proof.checker import Proof, holds, plain_type
from control_sg.proof.frequency.certificates import (
    EnclosureCertificate,
    NoHiddenMode,
    PolynomialCertificate,
    RiccatiCertificate,
    StablePoles,
)
from control_sg.proof.frequency.modal_form import ModalBasis, ModeWitness
from control_sg.proof.graphs.claim import (
    Claim,
    Computed,
    Incremental,
    KnownCertificate,
    SystemFacts,
    TruncatedCertificate,
)
from control_sg.proof.graphs.composed_models import Composition, Fractional, Part
from control_sg.proof.graphs.connections import (
    Closure,
    Feedback,
    Intersection,
    Product,
    StableAround,
    StableParts,
    Sum,
)
from control_sg.proof.graphs.graphs_apart import GraphsApart, Margins, StatedMargins
from control_sg.proof.graphs.images import Image, MappedCertificate
from control_sg.proof.graphs.separation import Outline
from control_sg.proof.lmi.certificates import (
    DetectabilityCertificate,
    StabilityCertificate,
    StorageCertificate,
)
from control_sg.proof.lmi.conditions import Conditions
from control_sg.proof.lmi.faces import Face
from control_sg.proof.lmi.storage import Fan, StorageForm
from control_sg.proof.models.block_diagram import BlockDiagram, Delay
from control_sg.proof.models.elements import Element, Iqc, Perturbation, StatedElement, require
from control_sg.proof.models.higs import HigsElement
from control_sg.proof.models.linear import DelayForm, LinearBlock
from control_sg.proof.models.network import Network
from control_sg.proof.models.normal_form import Flow, Jump, NormalForm, Piece
from control_sg.proof.models.resets import ResetElement
from control_sg.proof.models.sectors import LureElement, SectorElement
from control_sg.proof.models.state_space import Realisation
from control_sg.proof.models.switching import PiecewiseElement, PolytopeElement
from control_sg.proof.models.transfer_matrix import TransferMatrix, ratio
from control_sg.proof.models.uncertain import DelayElement, DynamicsElement, GainElement
from control_sg.proof.multipliers.axis_poles import AxisStability
from control_sg.proof.multipliers.certificates import MultiplierCertificate, MultiplierStability
from control_sg.proof.multipliers.linear_part import BlockWitness
from control_sg.proof.multipliers.zames_falb import Multiplier
from control_sg.proof.near_rest.certificates import Settling, StableNearRest
from control_sg.proof.near_rest.conditions import LocalStorage
from control_sg.proof.near_rest.small_inputs import SmallInputElement, SmallInputs
from control_sg.proof.return_map.certificates import ResetStorage, ReturnMapCertificate
from control_sg.proof.return_map.model import Filters
from control_sg.proof.stable_loop import SplitRange, StableLoop

FORMAT, VERSION = "control_sg certificate", 1
MAX_CHARACTERS = 100_000_000
MAX_DIGITS = 100_000  # of one number
MAX_INDEX = 1_000_000  # of a whole number that counts or points to something
MAX_SIZE = 2100  # of a number of states or channels
#: A record may be used many times over, and some checks follow each use. So there is a limit on
#: the uses of the records that can hold others of their own type.
MAX_USES, NESTING = 100_000, (Claim, StableParts, StatedElement, SplitRange)
WHOLE_FLOATS = 2**53
#: What a certificate may claim.
CLAIMS = (Claim, StatedMargins, StableLoop, StableNearRest)
MODELS = (
    *(Realisation, TransferMatrix, LinearBlock, DelayForm, Delay, BlockDiagram, Network),
    *(SectorElement, LureElement, ResetElement, HigsElement, PiecewiseElement, PolytopeElement),
    *(GainElement, DynamicsElement, DelayElement),
    *(
        StatedElement,
        SmallInputElement,
        NormalForm,
        Piece,
        Flow,
        Jump,
        Perturbation,
        Iqc,
        Part,
        Composition,
        Fractional,
    ),
)
ORIGINS = (
    SystemFacts,
    Computed,
    Incremental,
    SmallInputs,
    Image,
    Sum,
    Product,
    Feedback,
    Closure,
    Intersection,
)
PROOFS = (
    *(KnownCertificate, MappedCertificate, TruncatedCertificate, StableParts, StableAround),
    *(StorageCertificate, StabilityCertificate, DetectabilityCertificate, ReturnMapCertificate),
    *(EnclosureCertificate, PolynomialCertificate, RiccatiCertificate, StablePoles, NoHiddenMode),
    *(MultiplierCertificate, MultiplierStability, AxisStability, GraphsApart, Settling),
    SplitRange,
)
WITNESSES = (
    Conditions,
    StorageForm,
    Face,
    Fan,
    ModalBasis,
    ModeWitness,
    BlockWitness,
    Multiplier,
    Outline,
    Margins,
    LocalStorage,
    ResetStorage,
    Filters,
)
TYPES: dict[str, type] = {
    cls.__name__: cls for cls in (*CLAIMS, *MODELS, *ORIGINS, *PROOFS, *WITNESSES)
}
#: Fields that are not written: what only steers a search or a picture, and a model's rounded copy.
UNWRITTEN = frozenset(["typical", "transformation", "source"])
SIZE_FIELDS = frozenset(["size", "shape", "stated_sizes", "block_shape"])
ARRAY_KINDS = {"f": "float", "c": "complex", "i": "integer", "O": "rational"}
RATIONAL = re.compile(r"-?[0-9]+(/[1-9][0-9]*)?")


def check_certificate(text: str | bytes) -> bool:
    """Check a certificate that ``to_json()`` wrote, with no solver and without python-control.

    Parameters
    ----------
    text : str or bytes
        At most 100 million characters.

    Returns
    -------
    bool
        Whether the claim in the text is proved of the model in the text.

    Raises
    ------
    ValueError
        If the text is damaged, too long, of another format, or of a later version.

    Examples
    --------
    >>> import control as ct
    >>> import control_sg as sg
    >>> text = sg.sg_certify(ct.tf(1, [1, 3, 3, 1]), sg.Sector(0, 3)).to_json()
    >>> altered = text.replace('"upper": 3.0', '"upper": 9.0')
    >>> sg.check_certificate(text), sg.check_certificate(altered)
    (True, False)
    """
    return holds(from_text(text), afresh=True)


def to_text(claim: Proof) -> str:
    """Return a certificate as JSON, with one record on each line."""
    lines: list[str] = []
    places: dict[int, tuple[int, Any]] = {}

    def written(value: Any) -> Any:
        cls = plain_type(value)
        if TYPES.get(cls.__name__) is cls:
            if id(value) not in places:
                record = {name: written(entry) for name, entry in _fields_of(value, cls).items()}
                places[id(value)] = len(lines), value
                lines.append(json.dumps({"type": cls.__name__, **record}, allow_nan=False))
            return {"record": places[id(value)][0]}
        if isinstance(value, tuple | list):
            return [written(entry) for entry in value]
        return _written_array(value) if isinstance(value, np.ndarray) else _written_scalar(value)

    written(claim)
    records = ",\n".join(lines)
    text = f'{{"format": "{FORMAT}", "version": {VERSION}, "records": [\n{records}\n]}}\n'
    _check_length(text)
    return text


def _fields_of(value: Any, cls: type) -> dict[str, Any]:
    given = {name: getattr(value, name) for name in _hints(cls)}
    return given | dict(zip("ABCD", value.unrounded, strict=True)) if cls is Realisation else given


@cache
def _hints(cls: type) -> dict[str, Any]:
    """Return the type of each field that is written."""
    names = [field.name for field in fields(cls)] if is_dataclass(cls) else cls._fields  # type: ignore[attr-defined]
    hints, is_proof = get_type_hints(cls), issubclass(cls, Proof)
    return {name: hints[name] for name in names if is_proof or name not in UNWRITTEN}


def _written_scalar(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, complex):
        return {"complex": [_written_scalar(value.real), _written_scalar(value.imag)]}
    if isinstance(value, Fraction):
        return {"fraction": _written_rational(value)}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, int) and abs(value) >= WHOLE_FLOATS:
        return {"integer": _written_rational(value)}
    if not isinstance(value, bool | int | float | str | None):
        raise TypeError(f"A {type(value).__name__} cannot be part of a certificate.")
    return value


def _written_rational(value: Any) -> str:
    return str(value if isinstance(value, fmpq) else fmpq(*value.as_integer_ratio()))


def _written_array(array: np.ndarray) -> dict[str, Any]:
    kind, entries = ARRAY_KINDS[array.dtype.kind], array.ravel()
    if kind == "rational":
        data = [_written_rational(entry) for entry in entries.tolist()]
    else:
        entries = (
            np.column_stack([entries.real, entries.imag]).ravel() if kind == "complex" else entries
        )
        data = entries.tolist()
        data = data if np.isfinite(entries).all() else [_written_scalar(entry) for entry in data]
    return {"array": kind, "shape": list(array.shape), "data": data}


def from_text(text: str | bytes) -> Proof:
    """Return the claim of a certificate, not yet checked; or say what is wrong with the text."""
    if not isinstance(text, str | bytes):
        raise TypeError(f"text must be the JSON that to_json() wrote; got a {type(text).__name__}.")
    _check_length(text)
    try:
        whole = json.loads(
            text, parse_constant=_refuse_constant, object_pairs_hook=_without_repeats
        )
    except (ValueError, RecursionError) as error:
        raise ValueError(f"The certificate is not valid JSON: {error!s:.200}") from None
    if not isinstance(whole, dict) or whole.get("format") != FORMAT:
        raise ValueError(f'The text is not a certificate: it lacks "format": "{FORMAT}".')
    if type(version := whole.get("version")) is not int or version != VERSION:
        raise ValueError(
            f"The certificate has version {version!r:.20}, and this release reads version "
            f"{VERSION}; a later release of control_sg may read it."
        )
    if whole.keys() != {"format", "version", "records"} or not isinstance(whole["records"], list):
        raise ValueError(
            "The certificate is damaged: it must have a format, a version and records."
        )
    records: list[Any] = []
    uses: dict[int, int] = {}
    for record in whole["records"]:
        try:
            with np.errstate(all="ignore"):
                records.append(_read_record(record, records, uses))
        except (
            ValueError,
            TypeError,
            LookupError,
            AttributeError,
            ArithmeticError,
            RecursionError,
        ) as error:
            raise ValueError(
                f"The certificate is damaged in record {len(records)}: {error!s:.200}"
            ) from None
    if not (records and isinstance(records[-1], CLAIMS)):
        raise ValueError("The certificate is damaged: its last record is not a claim.")
    return records[-1]


def _check_length(text: str | bytes) -> None:
    if len(text) > MAX_CHARACTERS:
        raise ValueError(
            f"The certificate has {len(text)} characters, and the limit is {MAX_CHARACTERS}. "
            "Reduce the model's order, or store the result with pickle."
        )


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not a number of JSON.")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A person would read the first of two equal keys, and the checker the last."""
    require(len(result := dict(pairs)) == len(pairs), "A key stands twice in one object.")
    return result


def _read_record(record: Any, earlier: list[Any], uses: dict[int, int]) -> Any:
    """Return a record's object, and count in `uses` how many of the `NESTING` types it holds."""
    require(isinstance(record, dict) and record.get("type") in TYPES, "It has no known type.")
    cls = TYPES[record["type"]]
    hints = _hints(cls)
    require(
        record.keys() == {"type", *hints}, f"A {cls.__name__} has the fields {', '.join(hints)}."
    )
    values = {name: _read(record[name], earlier) for name in hints}
    for name, value in values.items():
        require(_is_of_type(value, hints[name]), f"Its {name} is of the wrong type.")
        if name in SIZE_FIELDS and value is not None:
            require(
                np.min(value) >= 0 and np.max(value) <= MAX_SIZE, f"Its {name} is out of range."
            )
    if cls is BlockDiagram:
        blocks = Element | LinearBlock | Delay | Perturbation
        require(all(isinstance(b, blocks) for b in values["blocks"]), "A block is of a wrong type.")
    result: Any = _read_realisation(**values) if cls is Realisation else cls(**values)
    uses[id(result)] = (cls in NESTING) + _uses_in(tuple(values.values()), uses)
    require(uses[id(result)] <= MAX_USES, f"It is made of more than {MAX_USES} nested parts.")
    return _checked_matrix(result) if cls is TransferMatrix else result


def _uses_in(value: Any, uses: dict[int, int]) -> int:
    if type(value) is tuple:
        return sum(_uses_in(entry, uses) for entry in value)
    return uses.get(id(value), 0)


def _read_realisation(A: Any, B: Any, C: Any, D: Any, discrete: bool) -> Realisation:
    require(np.ndim(D) == 2, "Its D must be a matrix.")
    n, (p, m) = len(A), D.shape
    require((A.shape, B.shape, C.shape) == ((n, n), (n, m), (p, n)), "Its matrices do not fit.")
    require(max(n, p, m) <= MAX_SIZE, "It is too large.")
    model = Realisation.from_exact(A, B, C, D, discrete=discrete)
    require(np.isfinite(model.block).all(), "Its matrices must be finite.")
    return model


def _checked_matrix(matrix: TransferMatrix) -> TransferMatrix:
    entries = [entry for row in matrix.entries for entry in row]
    require(all(len(row) == matrix.shape[1] > 0 for row in matrix.entries), "Its rows do not fit.")
    require(all(len(p) <= MAX_SIZE for entry in entries for p in entry), "It is too large.")
    require(
        entries and all(entry == ratio(*entry) for entry in entries), "It is not in lowest terms."
    )
    require(not (matrix.discrete and matrix.improper_entry), "It is not causal.")
    return matrix


def _read(value: Any, earlier: list[Any]) -> Any:
    match value:
        case list():
            return tuple(_read(entry, earlier) for entry in value)
        case {"array": str(kind), "shape": list(shape), "data": list(data)} if len(value) == 3:
            return _read_array(kind, shape, data)
        case dict() if len(value) != 1:
            raise ValueError("It holds an object of no known kind.")
        case {"record": int(index)} if 0 <= index < len(earlier):
            return earlier[index]
        case {"float": "inf" | "-inf" | "nan" as name}:
            return float(name)
        case {"complex": [real, imaginary]}:
            return complex(_read_float(real), _read_float(imaginary))
        case {"fraction": digits}:
            return as_fractions(_read_rational(digits))
        case {"integer": str(digits)} if "/" not in digits:
            return int(_read_rational(digits).p)
        case dict():
            raise ValueError("It holds an object of no known kind, or refers to a later record.")
    require(not isinstance(value, float) or math.isfinite(value), "A number is beyond the floats.")
    return value


def _read_float(value: Any) -> float:
    value = _read(value, [])
    require(type(value) in (int, float), "An entry is not a number.")
    return float(value)


def _read_rational(digits: Any) -> fmpq:
    is_short = isinstance(digits, str) and len(digits) <= MAX_DIGITS
    require(is_short and RATIONAL.fullmatch(digits), "An entry is not a fraction such as -3/8.")
    return fmpq(*map(fmpz, digits.split("/")))


def _read_array(kind: str, shape: list[Any], data: list[Any]) -> np.ndarray:
    is_shape = len(shape) <= 3 and all(type(n) is int and 0 <= n <= MAX_INDEX for n in shape)
    count = math.prod(shape) * (1 + (kind == "complex")) if is_shape else -1
    require(kind in ARRAY_KINDS.values() and len(data) == count, "An array does not fit its shape.")
    if kind == "rational":
        array = np.fromiter(map(_read_rational, data), object, count)
    elif kind == "integer":
        require(
            all(type(n) is int and abs(n) <= MAX_INDEX for n in data), "An index is out of range."
        )
        array = np.array(data, np.intp)
    else:
        array = np.array([x if type(x) is float else _read_float(x) for x in data], float)
        array = array.view(complex) if kind == "complex" else array
    array.flags.writeable = False
    return array.reshape(shape)


def _is_of_type(value: Any, hint: Any) -> bool:
    """Return whether a value that was read is of the type that its field is declared with."""
    origin, arguments = get_origin(hint), get_args(hint)
    if hint in (FloatArray, ComplexArray, IntArray, RationalArray):
        kinds = {FloatArray: "fO", ComplexArray: "fc", IntArray: "i", RationalArray: "O"}[hint]
        return isinstance(value, np.ndarray) and value.dtype.kind in kinds
    if origin in (Union, UnionType):
        return any(_is_of_type(value, each) for each in arguments)
    if origin is tuple:
        if type(value) is not tuple:
            return False
        each = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return len(each) == len(value) and all(map(_is_of_type, value, each))
    if hint in (int, float, complex, Fraction):
        # A whole number stands for a float too, but True stands for no number.
        return (
            type(value) is hint
            or (type(value) is int and hint is not Fraction)
            or (hint, type(value)) == (complex, float)
        )
    return hint is Any or isinstance(value, hint)
