"""What an experiment file may hold, and error messages that say where it does not."""

import difflib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Literal, Union

from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag, ValidationError, create_model

from sadp_jax import capacity, checks
from sadp_jax.control.schemes import SCHEMES, Scheme

VERSION = 1


def _numbers(value: Any) -> Any:
    """Shapes are checked where the sizes are known; here only that it is numbers, nested evenly."""
    if _holds_truth_value(value):
        raise ValueError("must hold numbers, not true or false")
    try:
        return checks.real("", value).tolist()
    except ValueError as error:
        raise ValueError(str(error).strip()) from None


def _holds_truth_value(value: Any) -> bool:
    return isinstance(value, bool) or (isinstance(value, list) and any(map(_holds_truth_value, value)))


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value  # so that 1e6 runs can be written


def _lags(value: Any) -> Any:
    if value != "auto" and type(_whole(value)) is not int:
        raise ValueError(f'must be a whole number or "auto", got {value!r:.40}')
    return _whole(value)


def _places(value: Any) -> Any:
    places = [_whole(place) for place in (value if isinstance(value, list | tuple) else [value])]
    if any(type(place) is not int for place in places):
        raise ValueError(f"must be a list of whole numbers, got {value!r:.40}")
    return places


def _function(value: Any) -> Any:
    if not (callable(value) or (isinstance(value, str) and value.rpartition(":")[2].isidentifier() and ":" in value)):
        raise ValueError(f'must look like "file.py:function", got {value!r}')
    return value


def _backup(value: Any) -> Any:
    if not (callable(value) or isinstance(value, str)):
        raise ValueError(f'must be the name of another controller or "file.py:function", got {value!r:.40}')
    return value


def _output(value: Any) -> Any:
    return _function(value) if callable(value) or isinstance(value, str) else _numbers(value)


def _system(value: Any) -> Any:
    return _function(value) if isinstance(value, str) else value


def _polynomials(value: Any) -> Any:
    """Numbers in lists that may differ in length."""
    nested = isinstance(value, list | tuple) and any(isinstance(entry, list | tuple) for entry in value)
    return [_polynomials(entry) for entry in value] if nested else _numbers(value)


Polynomials = Annotated[Any, BeforeValidator(_polynomials)]
Numbers = Annotated[Any, BeforeValidator(_numbers)]
Whole = Annotated[int, BeforeValidator(_whole)]
Function = Annotated[Any, BeforeValidator(_function)]


class Table(BaseModel):
    """A table of the file. A key that is left out is None."""

    model_config = ConfigDict(extra="forbid", strict=True)

    def given(self, *leave_out: str) -> dict[str, Any]:
        """The keys that have a value."""
        return {key: value for key, value in self if value is not None and key not in leave_out}


def only(table: dict[str, Any], what: str, needed: tuple[str, ...], allowed: tuple[str, ...] = ()) -> None:
    """Refuse a table that lacks a needed key, or has one that belongs to another form of it."""
    if missing := [key for key in needed if key not in table]:
        raise ValueError(f"{what} needs {' and '.join(missing)}")
    if extra := [key for key in table if key not in (*needed, *allowed)]:
        raise ValueError(f"{what} takes no {extra[0]}")


@contextmanager
def place(name: str) -> Iterator[None]:
    """Say where in a file an error has its cause."""
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(f"{name}: {error}") from error


class PlantTable(Table):
    name: str | None = None
    A: Numbers = None
    B: Numbers = None
    function: Function = None
    n_inputs: Whole | None = None
    x0: Numbers = None
    dt: float | None = None
    substeps: Whole | None = None
    num: Polynomials = None
    den: Polynomials = None
    discrete: bool | None = None
    model: str | None = None
    system: Annotated[Any, BeforeValidator(_system)] = None
    output: Annotated[Any, BeforeValidator(_output)] = None
    delay: Numbers = None
    u0: Numbers = None
    n_disturbances: Whole | None = None


class NoiseTable(Table):
    process: Numbers = None
    measurement: Numbers = None


class CostTable(Table):
    Q: Numbers = None
    R: Numbers = None
    function: Function = None


class PriorTable(Table):
    file: str | None = None
    A: Numbers = None
    B: Numbers = None
    offset: Numbers = None


ModelSource = Annotated[PriorTable | None, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)]


# The form of each argument that a builder may have. Any other is an array of numbers.
ARGUMENTS: dict[str, Any] = {
    **dict.fromkeys(("horizon", "max_lags", "preview", "n_disturbances", "max_features"), Whole | None),
    **dict.fromkeys(("window", "critic_steps"), Whole | None),
    **dict.fromkeys(("discount", "prior_weight", "memory", "dt", "alpha", "beta"), float | None),
    **dict.fromkeys(("filter_drift", "filter_noise", "initial_covariance"), float | None),
    **dict.fromkeys(("offset", "cap_critic", "through_model"), bool | None),
    **dict.fromkeys(("objective", "optimizer", "critic"), str | None),
    **dict.fromkeys(("prior", "model"), ModelSource),
    **dict.fromkeys(("features", "regressor"), Function),
    "lags": Annotated[Any, BeforeValidator(_lags)],
    "angles": Annotated[Any, BeforeValidator(_places)],
    "backup": Annotated[Any, BeforeValidator(_backup)],
}


def _title(name: str, scheme: Scheme) -> str:
    """Schemes that share a builder share a table, which is named after their kind."""
    return f"{(scheme.kind if 'scheme' in scheme.arguments else name).title()}Table"


def _controller_table(name: str, scheme: Scheme) -> type[Table]:
    """The builder's arguments, less those that the rest of the experiment settles."""
    fields: dict[str, Any] = {"name": (str | None, None), "scheme": (str, name)}
    for key, argument in scheme.arguments.items():
        from_plant = key in scheme.from_plant.split()
        if from_plant or key not in ("cost", "scheme", "dt", "n_states", "n_inputs"):
            needed = argument.default is argument.empty and not from_plant
            fields[key] = ARGUMENTS.get(key, Numbers), ... if needed else None
    return create_model(_title(name, scheme), __base__=Table, **fields)


CONTROLLER_TABLES = {_title(*row): _controller_table(*row) for row in SCHEMES.items()}


def table_for(controller: Any) -> type[Table]:
    """The kind of table that a controller's scheme asks for."""
    name = controller.get("scheme", "practical") if isinstance(controller, Mapping) else "practical"
    return CONTROLLER_TABLES[_title(name, SCHEMES[name])]


_tagged: Any = tuple(Annotated[table, Tag(title)] for title, table in CONTROLLER_TABLES.items())
ControllerTable: Any = Annotated[Union[_tagged], Discriminator(lambda value: table_for(value).__name__)]  # noqa: UP007


class ScheduleEntry(Table):
    step: Annotated[Whole, Field(ge=0)] = 0
    value: Numbers


class ExperimentFile(Table):
    version: Whole = VERSION
    runs: Annotated[Whole, Field(ge=1, le=capacity.RUNS)] = 256
    steps: Annotated[Whole, Field(ge=1, le=capacity.STEPS)] = 500
    score_from: Annotated[Whole, Field(ge=0)] | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    precision: Literal[32, 64] = 64
    limit: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 1e9
    plant: PlantTable
    noise: NoiseTable = NoiseTable()
    cost: CostTable = CostTable()
    controllers: Annotated[list[ControllerTable], Field(min_length=1)]
    reference: list[ScheduleEntry] = []
    load: list[ScheduleEntry] = []


TABLES: dict[str, type[Table]] = {
    "": ExperimentFile,
    "plant": PlantTable,
    "noise": NoiseTable,
    "cost": CostTable,
    "prior": PriorTable,
    "reference": ScheduleEntry,
    "load": ScheduleEntry,
    "model": PriorTable,
    **CONTROLLER_TABLES,
}
LISTS = ("reference", "load", "measurements", "disturbances", "actuators", "schedule")
_WANTED = {
    "int_type": "a whole number",
    "float_type": "a number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "model_type": "a table",
    "list_type": "a list of tables, each headed by its name in [[double brackets]]",
}


# Words from other tools, and what this file calls them.
_OTHER_WORDS = {
    "C": "the matrix C is given as 'output'",
    "ti": "give the integral gain, ki = kp / Ti",
    "td": "give the derivative gain, kd = kp · Td",
    "password": "put it in an environment variable, and name that as 'password_env'",
}


def _heading(table: str) -> str:
    if table.endswith("Table") or table in LISTS:
        return f"under [[{'controllers' if table.endswith('Table') else table}]]"
    return f"under [{table}]" if table else "above the first table"


def _unknown(key: str, table: str, tables: Mapping[str, type[Table]]) -> str:
    homes = [name for name, other in tables.items() if key in other.model_fields]
    if table.endswith("Table") and any(home.endswith("Table") for home in homes):
        kinds = [home.removesuffix("Table").lower() for home in homes if home.endswith("Table")]
        listed = " and ".join(filter(None, [", ".join(kinds[:-1]), kinds[-1]]))
        return f"is a setting of the {listed} scheme{'s' * (len(kinds) > 1 or 'published' in kinds)} only"
    if advice := _OTHER_WORDS.get(key, _OTHER_WORDS.get(key.lower())):
        return f"is not a known key; {advice}"
    if homes:
        return f"is not a key here: it belongs {' or '.join(list(dict.fromkeys(map(_heading, homes)))[:2])}"
    known = tables[table].model_fields
    if difflib.get_close_matches(key.lower(), [name.lower() for name in known], cutoff=0.55):
        return f"is not a known key; did you mean {checks.nearest(key, known)!r}?"
    return f"is not a known key; those here are {', '.join(known)}"


def _explain(tables: Mapping[str, type[Table]], error: Any) -> str:
    path, kind = error["loc"], error["type"]
    where = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in path if not str(p).endswith("Table"))
    if kind == "extra_forbidden":
        problem = _unknown(str(path[-1]), next((p for p in reversed(path[:-1]) if p in tables), ""), tables)
    elif kind == "missing":
        problem = "is missing"
    elif kind == "value_error":
        problem = str(error["ctx"]["error"])
    elif kind in _WANTED:
        problem = f"must be {_WANTED[kind]}, got {error['input']!r:.40}"
    else:
        problem = (
            f"{error['msg'].replace('Input should', 'must').replace('List should', 'must')}, got {error['input']!r:.40}"
        )
    return f"{where.lstrip('.')} {problem}"


def validate(contents: Mapping[str, Any], tables: Mapping[str, type[Table]] = TABLES) -> Any:
    """The file as `tables[""]`, or a ValueError that lists what is wrong and where. Entries of a list count from 1."""
    version = contents.get("version", VERSION)
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"version {version} is newer than the version {VERSION} that this release reads: upgrade sadp_jax"
        )
    controllers = contents.get("controllers")
    for number, table in enumerate(controllers if isinstance(controllers, list) else (), 1):
        if isinstance(table, Mapping) and "scheme" in table:  # first, as it decides which other keys are right
            checks.choice(f"controllers[{number}].scheme", table["scheme"], SCHEMES)
    try:
        return tables[""].model_validate(dict(contents))
    except ValidationError as error:
        # A mistyped key also leaves the right one missing, so it comes first.
        errors = sorted(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise ValueError("; ".join(_explain(tables, found) for found in errors[:5])) from None
